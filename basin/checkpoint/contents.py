"""The rows of a whole checkpoint, which are checked at once and decoded only when asked for."""

import math
from collections import Counter
from operator import itemgetter
from pathlib import Path

import numpy as np

from basin._typing import Matrix, Vector
from basin.checkpoint.file import Entry, Reader, Row, entry_of, iteration_in, reading
from basin.evaluation.batch import Failure
from basin.framework.result import Iteration

# The places of some columns of the evaluations.
_KIND, _X, _COST, _CAUSE = 1, 2, 3, 6


def has_cost(kind: str) -> bool:
    """Whether this kind of evaluation is a call of the objective or residuals at a real point."""
    return kind.split("_and_")[0] in ("cost", "residual", "constrained")


class Contents:
    """What a file held at one moment.

    Attributes:
        fields: Those of the stored result.
        calls: How many evaluations there are of each kind.
        pending: The points that an ``AskTell`` has out, or None.
    """

    def __init__(self, path: Path) -> None:
        if not path.exists():
            raise FileNotFoundError(f"there is no checkpoint at {path}")
        with Reader(path) as file:
            tables = {} if file.is_blank else file.verify(keep=("evaluations", "iterations"))
            fields = file.result() if tables else None
            if fields is None:
                raise ValueError(f"{path} holds no run: none has begun to evaluate with it")
            self.settings, self.pending = file.settings(), file.record("pending")
            tables["evaluations"] += file.spooled
        self.path, self.fields = path, fields
        self._evaluations, self._iterations = tables["evaluations"], tables["iterations"]
        self.calls = Counter(map(itemgetter(_KIND), self._evaluations))

    @property
    def last_iteration(self) -> int:
        """The number of the last one, or 0."""
        return self._iterations[-1][0] if self._iterations else 0

    def elapsed(self) -> float | None:
        """The seconds that the run had taken by then, or None."""
        with reading(self.path):
            return iteration_in(self._iterations[-1]).elapsed if self._iterations else None

    def entries(self) -> list[Entry]:
        """Every evaluation, in the order in which they ended."""
        with reading(self.path):
            return list(map(entry_of, self._evaluations))

    def history(self) -> list[Iteration]:
        """An entry for each iteration."""
        with reading(self.path):
            return list(map(iteration_in, self._iterations))

    def failures(self) -> list[Failure]:
        """The points that were rejected."""
        with reading(self.path):
            failed = map(entry_of, filter(itemgetter(_CAUSE), self._evaluations))
            return [entry.failure for entry in failed if entry.failure]

    def points(self) -> Matrix:
        """The points of the evaluations that have a cost, as rows."""
        with reading(self.path):
            numbers = np.frombuffer(b"".join(map(itemgetter(_X), self._costed())), "<f8")
            return numbers.astype(np.float64).reshape(-1, self.fields["x"].size)

    def costs(self) -> Vector:
        """Their costs."""
        with reading(self.path):
            costs = [math.nan if row[_COST] is None else row[_COST] for row in self._costed()]
            return np.array(costs, np.float64)

    def _costed(self) -> list[Row]:
        kinds = set(filter(has_cost, self.calls))
        return [row for row in self._evaluations if row[_KIND] in kinds]
