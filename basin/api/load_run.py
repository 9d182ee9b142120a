"""Reads a checkpoint, without the objective."""

import dataclasses
import math
import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from basin._typing import Matrix, Vector
from basin.evaluation.batch import Failure
from basin.evaluation.outputs import CheckedOutputs, Outputs
from basin.framework.result import Result
from basin.framework.termination import TerminationReason

if TYPE_CHECKING:
    from basin.checkpoint.contents import Contents
    from basin.checkpoint.file import Entry

# The kinds of stored evaluation that each count of a result takes in.
_OBJECTIVE = ("cost", "residual", "constrained", "cost_imaginary", "residual_imaginary")
_COUNTED = {"nfev": _OBJECTIVE, "njev": ("gradient", "jacobian"), "nhev": ("hessian",)}


@dataclass(frozen=True, eq=False)
class Evaluation:
    """One call of one of the user's functions.

    Attributes:
        kind: What was called: ``"cost"``, ``"gradient"``, ``"hessian"``, ``"residual"``,
            ``"jacobian"``, several of these joined by ``"_and_"``, ``"constraints"``, or
            ``"constrained"`` for the cost together with the declared constraints.
        x: The point.
        fun: The cost there, or NaN if the call gave none.
        value: All that the call gave. If the objective returned :class:`Outputs`, it is those,
            with the rest as their ``value``.
        failure: Why the point was rejected, or None.
        info: That of those outputs, or None.
    """

    kind: str
    x: Vector
    fun: float
    value: Any
    failure: Failure | None
    info: Any = None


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
        if contents := self._undecoded():
            return contents.points()
        return np.array([each.x for each in self._costed()]).reshape(-1, self.result.x.size)

    @property
    def costs(self) -> Vector:
        """The cost at each of ``points``, which is NaN where it was rejected."""
        if contents := self._undecoded():
            return contents.costs()
        return np.array([each.fun for each in self._costed()])

    def to_frame(self) -> Any:
        """A pandas ``DataFrame`` with a row for each of ``points``.

        Its columns are the parameters, ``fun``, ``constraint_violation``, each ``nonpositive[i]``
        and ``zero[i]``, each item of ``info``, ``failure`` and ``failure_message``. A parameter or
        an item whose name is taken gets ``params.`` or ``info.`` before it. The violation is NaN
        where a method called the objective without the declared constraints.
        """
        from basin.api.frame import frame_of

        return frame_of(self)

    def _costed(self) -> list[Evaluation]:
        from basin.checkpoint.contents import has_cost

        return [each for each in self.evaluations if has_cost(each.kind)]

    def _undecoded(self) -> "Contents | None":
        """The file's rows, until there is a list of evaluations, which its owner may change."""
        return None if "evaluations" in vars(self) else vars(self)["_contents"]

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            # These two fields take long to decode, so load_run leaves them until they are used.
            if name == "evaluations":
                value = list(map(_evaluation_of, self._contents.entries()))
            elif name == "result":
                value = dataclasses.replace(self._summary, history=self._contents.history())
            else:
                raise AttributeError(f"'StoredRun' object has no attribute {name!r}")
            return vars(self).setdefault(name, value)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), "evaluations", "result"})

    def __repr__(self) -> str:
        contents = self._undecoded()
        count = contents.calls.total() if contents else len(self.evaluations)
        return f"StoredRun of {count} evaluations, with the result\n{self.result!r}"


def load_run(path: str | os.PathLike[str]) -> StoredRun:
    """Read the file of a run with ``checkpoint=path``, which may still be going.

    It needs no objective, runs no code from the file and does not change it.
    """
    from basin.checkpoint.contents import Contents
    from basin.checkpoint.file import path_of

    contents, run = Contents(path_of("path", path)), object.__new__(StoredRun)
    vars(run).update(settings=contents.settings, _contents=contents, _summary=result_in(contents))
    return run


def result_in(contents: "Contents") -> Result:
    """The result that a file holds, without its history."""
    from basin.checkpoint.file import reading

    fields, failures = contents.fields, contents.failures()
    known = {field.name for field in dataclasses.fields(Result)}
    with reading(contents.path):
        result = Result(**{name: value for name, value in fields.items() if name in known})
        result.failures = failures
        if fields["reason"] is not None and fields["last_id"] == contents.calls.total():
            result.reason = TerminationReason(fields["reason"])
            return result
    result.reason, result.success, result.message = None, False, "the run has not ended"
    result.nit = contents.last_iteration
    for count, kinds in _COUNTED.items():
        counted = [kind for kind in contents.calls if set(kind.split("_and_")) & set(kinds)]
        setattr(result, count, sum(contents.calls[kind] for kind in counted))
    return result


def _evaluation_of(entry: "Entry") -> Evaluation:
    value, info = entry.value, None
    if isinstance(value, CheckedOutputs):
        info = value.info
        value = Outputs(value.value, nonpositive=value.nonpositive, zero=value.zero, info=info)
    cost = math.nan if entry.cost is None else entry.cost
    return Evaluation(entry.kind, entry.x, cost, value, entry.failure, info)
