"""Checks derivatives that were written by hand against differences."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from basin import _checks
from basin._typing import Matrix, Vector
from basin.api.arguments import box_from_pairs
from basin.api.objective import with_args
from basin.api.variables import named_variables, read_start
from basin.evaluation.values import ReturnValueError, as_matrix, as_parts, as_vector
from basin.framework.differences.finite_diff import FiniteDiff
from basin.framework.problem.problem import Problem
from basin.framework.space.box import Box
from basin.framework.space.space import UNNAMED, Space


@dataclass(frozen=True)
class Mismatch:
    """An entry of the ``"gradient"``, ``"Jacobian"`` or ``"Hessian"`` that differences dispute."""

    kind: str
    index: tuple[int, ...]
    given: float
    estimate: float


@dataclass(frozen=True, repr=False)
class DerivativeCheck:
    """The outcome of :func:`check_derivatives`. It is true if nothing is amiss.

    Attributes:
        entries: How many entries were compared.
        mismatches: Those that differ, the worst of each kind first.
        names: The parameters' names, if they have any.
    """

    entries: int
    mismatches: list[Mismatch]
    names: tuple[str, ...] | None = None

    @property
    def ok(self) -> bool:
        """Whether every entry agrees."""
        return not self.mismatches

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        if self.ok:
            return f"all {self.entries} derivatives agree with differences"
        lines = [f"{len(self.mismatches)} of {self.entries} derivatives disagree with differences:"]
        lines += [
            f"  {each.kind}{self._place(each)} is {each.given:.8g}, "
            f"but differences give {each.estimate:.8g}"
            for each in self.mismatches[:10]
        ]
        return "\n".join(lines)

    def _place(self, mismatch: Mismatch) -> list[Any]:
        if self.names is None:
            return list(mismatch.index)
        rows = 1 if mismatch.kind == "Jacobian" else 0
        return [*mismatch.index[:rows], *(self.names[i] for i in mismatch.index[rows:])]


def check_derivatives(
    fun: Callable[..., Any],
    jac: Callable[..., Any] | bool,
    x: ArrayLike | Mapping[str, Any],
    *,
    hess: Callable[..., Any] | None = None,
    args: Any = (),
    bounds: Any = None,
    rtol: float = 1e-5,
) -> DerivativeCheck:
    """Compare ``jac``, and ``hess`` if it is given, with central differences at ``x``.

    Each entry is judged by its own size, with room for the error of the differences, so a wrong
    small entry is found beside large ones. Choose an ``x`` at which no term vanishes.

    Args:
        fun: An objective, or a function that returns residuals.
        jac: Its gradient or Jacobian, dense or sparse; True if ``fun`` returns that as well.
        x: Where to compare. With a dict, as for :func:`minimize`, the functions get dicts, and
            fixed and integer parameters are left out.
        hess: The Hessian of an objective. It is compared with differences of ``jac``.
        args: Further arguments of the functions.
        bounds: Where they may be called, as in :func:`minimize`.
        rtol: The relative difference that is let pass.

    Returns:
        An object that is true if all agree, and that prints the entries that do not.
    """
    space, point, box = _place_of_check(x, bounds)
    rtol = _checks.positive("rtol", rtol)
    call = with_args("fun", fun, args, space, jac is True)

    def part(index: int) -> Callable[[Vector], Any]:
        return lambda at: as_parts(call(at), "value", "derivative")[index]

    value = part(0) if jac is True else call
    derivative = part(1) if jac is True else with_args("jac", jac, args, space, True)
    first = value(point.copy())
    base = as_vector(first, "fun")
    _checks.every("fun(x)", base, np.isfinite(base), "finite")
    pairs = [("gradient" if np.ndim(first) == 0 else "Jacobian", value, derivative)]
    if hess is not None:
        if base.size > 1:
            raise ValueError("hess is for an objective, but fun returned several values")
        pairs.append(("Hessian", derivative, with_args("hess", hess, args, space)))
    entries, mismatches = 0, []
    for kind, function, its_derivative in pairs:
        given = as_matrix(its_derivative(point.copy()), f"the {kind}", point.size)
        _checks.fits_in_memory(
            "the check", 8 * given.shape[0] * point.size, "check a smaller instance"
        )
        given = given if isinstance(given, np.ndarray) else given.toarray()
        estimate, doubt = _differences(function, point, box, scalar=kind == "gradient")
        if given.shape != estimate.shape:
            raise ReturnValueError(f"the {kind} has shape {given.shape}, not {estimate.shape}")
        free = np.ones(point.size, bool) if box is None else ~box.fixed
        entries += len(given) * int(free.sum())
        with np.errstate(all="ignore"):
            gaps = np.abs(given - estimate)
            wrong = np.argwhere(~(gaps <= rtol * np.abs(estimate) + doubt) & free)
            shares = gaps / np.maximum(np.abs(given), np.abs(estimate))
        for i, j in wrong[np.argsort(-shares[tuple(wrong.T)], kind="stable")].tolist():
            index = (j,) if kind == "gradient" else (i, j)
            mismatches.append(Mismatch(kind, index, given.item(i, j), estimate.item(i, j)))
    return DerivativeCheck(entries, mismatches, space.names)


def _place_of_check(x: Any, bounds: Any) -> tuple[Space, Vector, Box | None]:
    """The point and its bounds in the user's units. Integers are held where they are."""
    if not isinstance(x, Mapping):
        point = read_start("x", x)
        return UNNAMED, point, box_from_pairs(bounds, point)
    space, point, box, integer, *_ = named_variables("x", x, bounds=bounds)
    lower, upper = (-np.inf, np.inf) if box is None else (box.lower, box.upper)
    if space.log_scale is not None:  # differences must not step to 0 or below
        lower = np.full(point.size, lower)
        lower[space.log_scale.columns] = space.log_scale.lower
    held = False if integer is None else integer
    return space, point, Box(np.where(held, point, lower), np.where(held, point, upper), point.size)


def _differences(
    function: Callable[[Vector], Any], x: Vector, box: Box | None, scalar: bool
) -> tuple[Matrix, Matrix]:
    """The derivatives, and how far they may be off, as told by a second set of steps."""
    kind = "cost" if scalar else "residual"
    definition = SimpleNamespace(**{kind: function}, **(vars(box) if box else {}))

    def estimate(precision: float | None) -> tuple[Matrix, float]:
        problem = Problem(FiniteDiff(definition, "central", precision=precision))
        problem.prepare(x.size)
        found = problem.gradient(x)[np.newaxis] if scalar else problem.jacobian(x)
        return found, problem.log.differences.precision(kind)

    fine, precision = estimate(None)
    coarse, _ = estimate(30 * precision)
    with np.errstate(all="ignore"):
        terms = np.abs(as_vector(function(x.copy()), "fun")) + np.abs(fine) @ np.abs(x)
        rounding = np.outer(terms, 1 / np.maximum(np.abs(x), 1.0)) + np.abs(fine).max(axis=0)
        return fine, 4 * np.abs(fine - np.nan_to_num(coarse)) + 30 * precision ** (2 / 3) * rounding
