"""A checkpoint that one run has opened: what it held, and the rows that the run adds."""

import contextlib
import dataclasses
import errno
import json
import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from basin.checkpoint.codec import encode
from basin.checkpoint.file import LABEL, Row, spool_path
from basin.checkpoint.identity import fingerprint_of, settings_of
from basin.checkpoint.migrations import SCHEMA
from basin.checkpoint.stored import StoredPart, read_stored_part
from basin.checkpoint.writer import Writer, locked
from basin.evaluation.batch import describe_point
from basin.evaluation.spool import Spool
from basin.evaluation.values import is_sparse
from basin.framework.result import Result
from basin.framework.state import State
from basin.observers.history import iteration_of

# These are made again from other tables, or belong to one release.
_NOT_IN_THE_RESULT = ("state", "history", "failures")


class RunFile:
    """Holds the lock and the writer until it is closed. A file that is refused is not changed.

    Args:
        identity: The arguments that define the problem.
        like: A state of the kind that the snapshot must be.
        check: Looks at what is stored before anything is written, and may refuse it.

    Attributes:
        stored: What the file held when it was opened.
        last_id: The number of stored evaluations.
    """

    def __init__(
        self,
        path: Path,
        identity: Mapping[str, Any],
        like: State,
        check: Callable[[StoredPart], None] = lambda stored: None,
    ) -> None:
        self.path, self._spool_path = path, spool_path(path)
        settings, fingerprint = settings_of(identity), fingerprint_of(identity)
        with contextlib.ExitStack() as held:
            held.enter_context(locked(path))
            self.stored = stored = read_stored_part(path, settings, fingerprint, like)
            check(stored)
            self.writer = Writer(path, settings if stored.is_new else None)
            held.callback(self.writer.close)
            self.writer.put("records", "fingerprint", *encode(fingerprint))
            self.last_id = stored.last_id
            self._token: bytes | None = None
            self.put_evaluations(stored.spooled)
            self._has_warned = False
            self.raise_if_broken(like)
            held.callback(self._remove_spool)
            self._held = held.pop_all()

    def close(self) -> None:
        """Release the file."""
        self._held.close()

    def put_evaluations(self, rows: list[Row]) -> None:
        """Write calls, each an :func:`evaluation_row`, under the next ids."""
        numbered = [(number, *row) for number, row in enumerate(rows, self.last_id + 1)]
        self.writer.put_all("evaluations", numbered)
        # Only now, or Ctrl-C could leave a gap in the ids, which reads as damage.
        self.last_id += len(rows)

    def spool(self, n: int, candidates: bool, closing: bool) -> Spool | None:
        """Where workers may leave the costs of the next batch, unless the disk is a network's."""
        path = self._spool_path
        if self._token is None and self.writer.has_log:
            with contextlib.suppress(OSError):
                path.unlink(missing_ok=True)
                path.touch(exist_ok=False)
                # It ties the spool to this file, which the user may yet replace with another.
                token = os.urandom(8)
                self.writer.put("records", "spool", *encode({"token": token, "n": n}))
                self._token = token
        if self._token is None:
            return None
        return Spool(str(path), LABEL.pack(self._token, self.last_id, candidates, closing))

    def _remove_spool(self) -> None:
        if os.getpid() == self.writer.pid:  # and not a forked child that is unwinding
            with contextlib.suppress(OSError):
                self._spool_path.unlink()

    def put_output_sizes(self, sizes: Any, method: str) -> None:
        """Write how many constraints the objective returns, and the method that they call for."""
        self.writer.put("records", "output_sizes", *encode(sizes))
        self.writer.put("settings", "method", json.dumps(method.lower()))

    def put_iteration(self, state: State) -> None:
        """Write the history's entry for the iteration that has just ended."""
        entry = dict(vars(iteration_of(state)))
        self.writer.put("iterations", entry.pop("nit"), *encode(entry))

    def put_snapshot(self, state: State, replay_from: int, **more: Any) -> None:
        """Write a state from which the run can go on. Without one, it replays more."""
        snapshot = {"schema": SCHEMA, "state": state, "replay_from": replay_from, **more}
        try:
            tree, arrays = encode(snapshot)
        except TypeError as error:
            if not self._has_warned:
                self._has_warned = True
                message = f"{self.path} gets no snapshots, so a resumed run replays more: {error}"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            return
        if self.writer.fits(len(tree) + len(arrays)):
            self.writer.put("records", "snapshot", tree, arrays)

    def put_result(self, result: Result) -> None:
        """Write the result, or the best point of a run that has not ended."""
        names = (field.name for field in dataclasses.fields(result))
        fields = {name: getattr(result, name) for name in names if name not in _NOT_IN_THE_RESULT}
        if not (isinstance(result.jac, np.ndarray) or is_sparse(result.jac)):
            fields["jac"] = None
        fields |= {"reason": result.reason and result.reason.value, "last_id": self.last_id}
        self.writer.put("records", "result", *encode(fields))

    def raise_if_broken(self, state: State) -> None:
        """End the run if the file can no longer be written."""
        cause = self.writer.error
        if cause is None:
            return
        log = state.evaluation_log
        message = f"the checkpoint {self.path} cannot be written ({cause})"
        if log.best.x is not None:
            point = describe_point(log.best_point(state.param), log.space.names)
            message += f"; the best value so far is {log.best.cost!r}, at {point}"
        message += ". When that is mended, the same call goes on from what it holds"
        full = getattr(cause, "sqlite_errorname", "") == "SQLITE_FULL"
        raise OSError(errno.ENOSPC if full else errno.EIO, message) from cause
