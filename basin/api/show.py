"""How the run in a checkpoint stands, in words."""

import datetime
from collections import Counter
from pathlib import Path

from basin.api.load_run import result_in
from basin.checkpoint.contents import Contents
from basin.checkpoint.locks import is_in_use
from basin.framework.result import Result
from basin.framework.result_tables import Table, as_text, brief, tables_of
from basin.framework.text import inert


def account_of(path: Path) -> str:
    """What ``python -m basin show`` prints. It has no control character but the line's end."""
    # A run that is live before the file is read, or after, has not been killed.
    was_in_use, contents = is_in_use(path), Contents(path)
    result, in_use = result_in(contents), was_in_use or is_in_use(path)
    rows = [("status", _status(result, "ask_tell" in contents.settings, in_use))]
    rows.append(("method", str(contents.settings.get("method"))))
    if (elapsed := contents.elapsed()) is not None:
        rows.append(("elapsed", str(datetime.timedelta(seconds=round(elapsed)))))
    if contents.pending is not None:
        rows.append(("points out", f"{len(contents.pending):,}"))
    heading = Table((), [("file", inert(str(path))), *((a, inert(b)) for a, b in rows)])
    tables = tables_of(result)
    if not result.fun < float("inf"):
        tables[0] = tables[0]._replace(head=("no finite value yet", *tables[0].head[1:]))
    if result.failures:
        tables.append(_failures(result))
    return "\n\n".join(map(as_text, [heading, *tables]))


def _status(result: Result, is_ask_tell: bool, in_use: bool | None) -> str:
    if result.reason is not None:
        if in_use and not is_ask_tell:
            return f"running again, after: {result.message}"
        return f"{'success' if result.success else 'ended without success'}: {result.message}"
    if is_ask_tell:
        return f"an AskTell that has not ended{', open in a process' if in_use else ''}"
    if in_use is None:
        return "not ended: it is running, or was killed"
    return "running" if in_use else "killed before its end: the same call goes on from here"


def _failures(result: Result) -> Table:
    counts = Counter(failure.cause for failure in result.failures)
    latest = {failure.cause: failure.message for failure in result.failures}
    rows: list[tuple[str, ...]] = [
        (f"{count:,} by {brief(cause)}", brief(latest[cause])) for cause, count in counts.items()
    ]
    return Table(("failed", "the latest"), rows)
