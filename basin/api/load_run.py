"""Reads a checkpoint, without the objective."""

import dataclasses
import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from basin._typing import Matrix, Vector
from basin.evaluation.batch import Failure
from basin.framework.result import Result
from basin.framework.termination import TerminationReason

# The kinds of stored evaluation that each count of a result takes in.
_OBJECTIVE = ("cost", "residual", "constrained", "cost_imaginary", "residual_imaginary")
_COUNTED = {"nfev": _OBJECTIVE, "njev": ("gradient", "jacobian"), "nhev": ("hessian",)}


@dataclass(frozen=True, eq=False)
class Evaluation:
    """One call of one of the user's functions.

    Attributes:
        kind: What was called: ``"cost"``, ``"gradient"``, ``"hessian"``, ``"residual"``,
            ``"jacobian"``, several of these joined by ``"_and_"``, ``"constraints"``, or
            ``"constrained"`` for the cost together with the constraints.
        x: The point.
        fun: The cost there, or NaN if the call gave none.
        value: All that the call gave.
        failure: Why the point was rejected, or None.
    """

    kind: str
    x: Vector
    fun: float
    value: Any
    failure: Failure | None


@dataclass(frozen=True, eq=False, repr=False)
class StoredRun:
    """What :func:`load_run` finds in a checkpoint.

    Attributes:
        settings: The arguments that define the problem, such as ``"method"`` and ``"seed"``.
        evaluations: Every :class:`Evaluation`, in the order in which they ended.
        result: The best result, with its ``history`` and without a ``state``. Its ``reason`` is
            None if the run is still going or was killed.
    """

    settings: dict[str, Any]
    evaluations: list[Evaluation]
    result: Result

    @property
    def points(self) -> Matrix:
        """A row for each call of the objective or residuals at a real point."""
        return np.array([each.x for each in self._costed()]).reshape(-1, self.result.x.size)

    @property
    def costs(self) -> Vector:
        """The cost at each of ``points``, which is NaN where it was rejected."""
        return np.array([each.fun for each in self._costed()])

    def _costed(self) -> list[Evaluation]:
        kinds = _OBJECTIVE[:3]
        return [each for each in self.evaluations if each.kind.split("_and_")[0] in kinds]

    def __repr__(self) -> str:
        return f"StoredRun of {len(self.evaluations)} evaluations, with the result\n{self.result!r}"


def load_run(path: str | os.PathLike[str]) -> StoredRun:
    """Read the file of a run with ``checkpoint=path``, which may still be going.

    It needs no objective, runs no code from the file and does not change it.
    """
    from basin.checkpoint.file import Reader, path_of

    path = path_of("path", path)
    if not path.exists():
        raise FileNotFoundError(f"there is no checkpoint at {path}")
    with Reader(path) as file:
        fields = None
        if not file.is_blank:
            file.verify()
            fields = file.result()
        if fields is None:
            raise ValueError(f"{path} holds no run: none has begun to evaluate with it")
        evaluations = [
            Evaluation(e.kind, e.x, math.nan if e.cost is None else e.cost, e.value, e.failure)
            for e in file.entries()
        ]
        settings, history = file.settings(), file.history()
        with file.reading():
            result = _result_from(fields, evaluations)
    result.history = history
    if result.reason is None:
        result.nit = history[-1].nit if history else 0
    return StoredRun(settings, evaluations, result)


def _result_from(fields: dict[str, Any], evaluations: list[Evaluation]) -> Result:
    known = {field.name for field in dataclasses.fields(Result)}
    result = Result(**{name: value for name, value in fields.items() if name in known})
    result.failures = [each.failure for each in evaluations if each.failure]
    if fields["reason"] is not None and fields["last_id"] == len(evaluations):
        result.reason = TerminationReason(fields["reason"])
        return result
    result.reason, result.success, result.message = None, False, "the run has not ended"
    for count, kinds in _COUNTED.items():
        calls = sum(not set(each.kind.split("_and_")).isdisjoint(kinds) for each in evaluations)
        setattr(result, count, calls)
    return result
