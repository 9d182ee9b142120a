"""Reads what a resumed run needs from its file, and refuses the file of another problem."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from basin.checkpoint.codec import decode_snapshot
from basin.checkpoint.file import Entry, Reader, Row, entry_of
from basin.checkpoint.identity import first_difference
from basin.checkpoint.replay import kind_of
from basin.evaluation.batch import Task
from basin.evaluation.evaluator import Evaluator
from basin.evaluation.outputs import value_in
from basin.evaluation.values import is_sparse
from basin.framework.problem.returned import Sizes, sizes_of
from basin.framework.state import State


@dataclass
class StoredPart:
    """The part of a run that is in its file.

    Attributes:
        state: The snapshot, or None if the run is replayed from its start.
        matcher: With it, the points that an ``AskTell`` had out.
        entries: The evaluations that came after the snapshot.
        spooled: The rows of those that come after ``last_id``, since they are only in the spool.
        samples: Evaluations by which to check functions whose fingerprint has changed.
        output_sizes: How many constraints the objective has returned, if any.
    """

    is_new: bool = True
    last_id: int = 0
    result: dict[str, Any] | None = None
    state: State | None = None
    matcher: Any = None
    entries: list[Entry] = field(default_factory=list)
    spooled: list[Row] = field(default_factory=list)
    samples: list[Entry] = field(default_factory=list)
    output_sizes: Sizes | None = None

    def take_entries(self) -> list[Entry]:
        """Hand the entries over, so that their memory is freed as they are replayed."""
        entries, self.entries = self.entries, []
        return entries


def stored_seed(path: Path) -> int | None:
    """The seed of the run in a file, if there is one."""
    return stored_settings(path).get("seed")


def stored_settings(path: Path) -> dict[str, Any]:
    """The settings of the run in a file, which are empty if there is none."""
    if not path.exists():
        return {}
    with Reader(path) as file:
        return {} if file.is_blank else file.settings()


def stored_output_sizes(path: Path) -> Sizes | None:
    """How many constraints the objective of the run in a file returns, if any."""
    if not path.exists():
        return None
    with Reader(path) as file:
        return None if file.is_blank else file.record("output_sizes")


def read_stored_part(
    path: Path, settings: Mapping[str, Any], fingerprint: str, like: State
) -> StoredPart:
    """What the file holds of the run with these ``settings``, whose state is ``like`` this."""
    if not path.exists():
        return StoredPart()
    with Reader(path) as file:
        if file.is_blank:
            return StoredPart()
        file.verify()
        if difference := first_difference(file.settings(), settings):
            raise _different_problem(path, difference)
        part = StoredPart(is_new=False, last_id=file.last_id(), result=file.result())
        part.output_sizes = file.record("output_sizes")
        if file.record("fingerprint") not in (None, fingerprint):
            part.samples = file.latest_of_each_kind()
        first = 1
        if snapshot := file.encoded("snapshot"):
            # Whatever goes wrong with a snapshot, the evaluations are enough to go on from.
            with contextlib.suppress(Exception):
                content = decode_snapshot(*snapshot, type(like))
                state = content["state"]
                if type(state) is type(like) and state.param.shape == like.param.shape:
                    part.state, part.matcher = state, content.get("matcher")
                    first = content["replay_from"]
        part.entries = file.entries(first) + list(map(entry_of, file.spooled))
        part.spooled = [row[1:] for row in file.spooled]
        return part


def check_functions(
    path: Path, samples: list[Entry], tasks: Mapping[str, Task], evaluator: Evaluator
) -> None:
    """Refuse functions that do not give the stored values."""
    by_kind = {kind_of(task): task for task in tasks.values()}
    for entry in samples:
        task = by_kind.get(entry.kind)
        value = task and evaluator.evaluate_one(task, entry.x)
        now, then = _compared(value), _compared(entry.value)
        if not _agree(now, then):
            values = f" ({now!r}, not {then!r})" if type(now) is type(then) is float else ""
            raise _different_problem(
                path,
                "the function or its data has changed, and gives another value at stored "
                f"evaluation {entry.id}{values}",
            )


def _compared(value: Any) -> Any:
    """All of a value but its info, which may hold such things as the time that it took."""
    if any(sizes_of(value)):
        return value.value, value.nonpositive, value.zero
    return value_in(value)


def _agree(value: Any, stored: Any) -> bool:
    """Whether two values are equal but for the rounding that rewriting a formula brings."""
    if isinstance(stored, tuple):
        same_form = isinstance(value, tuple) and len(value) == len(stored)
        return same_form and all(map(_agree, value, stored))
    if value is None or isinstance(value, tuple) or np.shape(value) != np.shape(stored):
        return False
    if is_sparse(value) or is_sparse(stored):
        ones = np.ones(stored.shape[1])
        value, stored = value @ ones, stored @ ones
    scale = np.max(np.abs(stored), initial=0.0, where=np.isfinite(stored))
    return bool(np.allclose(value, stored, rtol=0, atol=1e-9 * scale, equal_nan=True))


def _different_problem(path: Path, difference: str) -> ValueError:
    return ValueError(
        f"{path} is the checkpoint of a different problem: {difference}. "
        "Repeat the call that made it, or choose another path"
    )
