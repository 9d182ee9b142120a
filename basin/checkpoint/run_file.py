"""A checkpoint that one run has opened: what it held, and the rows that the run adds."""

import contextlib
import dataclasses
import errno
import json
import math
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from basin._typing import Vector
from basin.checkpoint.codec import encode, encode_value
from basin.checkpoint.file import Row
from basin.checkpoint.identity import fingerprint_of, settings_of
from basin.checkpoint.migrations import SCHEMA
from basin.checkpoint.stored import StoredPart, read_stored_part
from basin.checkpoint.writer import Writer, locked
from basin.evaluation.batch import Failure, describe_point
from basin.evaluation.values import is_sparse
from basin.framework.result import Result
from basin.framework.state import State
from basin.observers.history import iteration_of

# These are made again from other tables, or belong to one release.
_NOT_IN_THE_RESULT = ("state", "history", "failures")
_POINT = np.dtype("<f8")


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
        self.path = path
        settings, fingerprint = settings_of(identity), fingerprint_of(identity)
        with contextlib.ExitStack() as held:
            held.enter_context(locked(path))
            self.stored = stored = read_stored_part(path, settings, fingerprint, like)
            check(stored)
            self.writer = Writer(path, settings if stored.is_new else None)
            held.callback(self.writer.close)
            self.writer.put("records", "fingerprint", *encode(fingerprint))
            self.last_id = stored.last_id
            self._has_warned = False
            self.raise_if_broken(like)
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


def evaluation_row(
    kind: str,
    x: Vector,
    value: Any,
    cost: float,
    failure: Failure | None = None,
    candidate: bool = False,
    closing: bool = False,
) -> Row:
    """The cells of one call, without its id."""
    cause, message = (failure.cause, _storable(failure.message)) if failure else (None, None)
    point, known = np.asarray(x, _POINT).tobytes(), None if math.isnan(cost) else cost
    return kind, point, known, *encode_value(value), cause, message, int(candidate), int(closing)


def _storable(text: str) -> str:
    """``text`` without the lone surrogates that file names can bring in."""
    return text.encode(errors="backslashreplace").decode()
