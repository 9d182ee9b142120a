"""Derivatives by differences, for problems that lack them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from basin import _checks
from basin._core.local.differences import clipped_steps
from basin._typing import Matrix, Vector
from basin.framework.differences.pattern import Pattern, SparsePattern
from basin.framework.differences.probes import Probes, complex_step, second_differences
from basin.framework.differences.step_sizes import DOUBLE, StepMemory
from basin.framework.problem.problem import Problem

# SciPy's names work too.
_METHODS = {
    "auto": "auto",
    "forward": "forward",
    "central": "central",
    "complex": "complex",
    "2-point": "forward",
    "3-point": "central",
    "cs": "complex",
}
_DENSE = Pattern()


def difference_method(name: str, value: Any) -> str:
    """The usual name of the difference scheme that the argument ``name`` asks for."""
    return _METHODS[_checks.choice(name, value, _METHODS)]


class FiniteDiff:
    """A problem with the gradient, Hessian or Jacobian that it lacks, found by differences.

    Give it to an :class:`Executor` in the problem's place, or call its methods yourself. The
    probes for a derivative go as one batch, so they run in parallel or vectorised. They stay
    inside the bounds, and the derivative along a fixed variable is 0.

    Steps are relative to each variable's size. Where a difference drowns in rounding, meets a
    NaN or bends too much, that variable is probed again with a step that suits it, which is
    remembered.

    Args:
        problem: An object with ``cost`` or ``residual``. The derivatives that it has are used.
        method: ``"forward"`` takes n evaluations for about 8 digits, and ``"central"`` 2n for
            10. ``"complex"`` takes n for all 16, if the function is analytic and accepts complex
            numbers. ``"auto"`` is forward until the solver nears a solution and central from
            then on, as it is outside a run. SciPy's names ``"2-point"``, ``"3-point"`` and ``"cs"``
            stand for the first three.
        precision: The relative error of the function's values, such as an integrator's
            tolerance. Left out, double or single precision is told from the values.
        sparsity: A matrix that is not zero where the Jacobian may not be. Columns with no row in
            common then share a probe, and the Jacobian is sparse.
    """

    def __init__(
        self,
        problem: Any,
        method: str = "auto",
        *,
        precision: float | None = None,
        sparsity: Any = None,
    ) -> None:
        self.problem = problem
        self.method = difference_method("method", method)
        if precision is not None:
            if _checks.positive("precision", precision) >= 1:
                raise ValueError(f"precision must be a relative error below 1, not {precision!r}")
            precision = max(float(precision), DOUBLE)
        self.precision = precision
        if sparsity is None or isinstance(sparsity, Pattern):
            self._pattern = sparsity or _DENSE
        else:
            self._pattern = SparsePattern("sparsity", sparsity)

    def cost(self, x: ArrayLike) -> float:
        """The problem's cost at ``x``."""
        return self._alone("cost", x)

    def residual(self, x: ArrayLike) -> Vector:
        """The problem's residuals at ``x``."""
        return self._alone("residual", x)

    def gradient(self, x: ArrayLike) -> Vector:
        """The gradient of the cost at ``x``."""
        return self._alone("gradient", x)

    def hessian(self, x: ArrayLike) -> Any:
        """The Hessian of the cost at ``x``, from the problem's gradient if it has one."""
        return self._alone("hessian", x)

    def jacobian(self, x: ArrayLike) -> Any:
        """The Jacobian of the residuals at ``x``."""
        return self._alone("jacobian", x)

    def _alone(self, kind: str, x: ArrayLike) -> Any:
        point = _checks.point("x", x)
        problem = Problem(self)
        problem.prepare(point.size)
        if problem.box is not None:
            problem.box.require_inside("x", point)
        if not problem.offers(kind):
            needed = "residual" if kind in ("residual", "jacobian") else "cost"
            raise TypeError(f"the {kind} needs a problem with a {needed}(x) method")
        self.refine(problem)
        return getattr(problem, kind)(point)

    # The rest is called by the Problem of a run, which counts the probes and keeps the memory.

    def refine(self, problem: Problem) -> bool:
        """Change to central differences, and tell whether that is a change."""
        learnt = problem.log.differences
        if self.method != "auto" or learnt.refined:
            return False
        learnt.refined = True
        return True

    def gradient_of(self, problem: Problem, x: Vector, cost: float | None) -> Vector:
        """The gradient at ``x``, whose ``cost`` may be known."""
        problem.log.differences.derivatives += 1
        if self.method == "complex":
            entries = complex_step(partial(problem.imaginary_batch, "cost"), x, problem.box, _DENSE)
            return np.zeros(x.size) if entries is None else entries

        def costs(points: Matrix) -> list[Vector]:
            return list(problem.cost_batch(points, probe=True)[:, np.newaxis])

        base = costs(x[np.newaxis])[0] if cost is None else np.array([cost], np.float64)
        return self._differentiate(problem, "cost", costs, x, base, _DENSE)

    def jacobian_of(self, problem: Problem, x: Vector, residual: Vector | None) -> Any:
        """The Jacobian at ``x``, whose ``residual`` may be known."""
        learnt, before = problem.log.differences, problem.counts.residual
        learnt.derivatives += 1
        try:
            return self._jacobian(problem, x, residual)
        finally:  # also when the budget ends among the probes
            learnt.jacobian_probes += problem.counts.residual - before

    def _jacobian(self, problem: Problem, x: Vector, residual: Vector | None) -> Any:
        pattern, entries = self._pattern, None
        if self.method == "complex":
            entries = complex_step(
                partial(problem.imaginary_batch, "residual"), x, problem.box, pattern
            )
        if entries is None:
            base = problem.residual_batch(x[np.newaxis])[0] if residual is None else residual
            entries = self._differentiate(
                problem, "residual", problem.residual_batch, x, base, pattern
            )
        return pattern.matrix(entries, x.size)

    def hessian_of(self, problem: Problem, x: Vector) -> Matrix:
        """The Hessian at ``x``."""
        _checks.fits_in_memory("a Hessian by differences", 4 * x.size**2, "pass a sparse one")
        if problem.box is not None and problem.box.fixed.all():
            return np.zeros((x.size, x.size))
        if problem.defines("gradient"):
            base = problem.gradient_batch(x[np.newaxis])[0]
            entries = self._differentiate(
                problem, "gradient", problem.gradient_batch, x, base, _DENSE
            )
            hessian = _DENSE.matrix(entries, x.size)
            if problem.box is not None:
                hessian[problem.box.fixed] = 0.0
            with np.errstate(all="ignore"):
                return np.ascontiguousarray(0.5 * hessian + 0.5 * hessian.T)
        learnt = problem.log.differences
        if "cost" not in learnt.steps:
            self.gradient_of(problem, x, None)  # to learn the precision and the variables' sizes
        memory = learnt.steps.get("cost") or self._new_memory("cost", x, x[:0])
        # The steps that suit a measured noise have been chosen to show the bend already.
        power = 1 / 3 if memory.noise else 1 / 4
        steps = clipped_steps(x, memory.precision**power, memory.floor, memory.ceiling)
        return second_differences(
            lambda points: problem.cost_batch(points, probe=True), x, problem.box, steps
        )

    def _differentiate(
        self,
        problem: Problem,
        kind: str,
        evaluate: Callable[[Matrix], list[Vector]],
        x: Vector,
        base: Vector,
        pattern: Pattern,
    ) -> Vector:
        learnt = problem.log.differences
        central = learnt.refined or self.method not in ("auto", "forward")
        memory = learnt.steps.get(kind)
        if memory is None:
            memory = learnt.steps[kind] = self._new_memory(kind, x, base)
            if self.method == "auto" and kind == "residual" and memory.raised:
                # A start at 0 says nothing of a variable's size. Central differences find it,
                # and from below, lest a probe overflow.
                central = True
                memory.floor[x == 0] = memory.precision ** (1 / 6)
        singly = problem.probes_singly if kind == "residual" else None
        probes = Probes(evaluate, x, base, problem.box, pattern, memory, kind == "cost", singly)
        return probes.differentiate(central)

    def _new_memory(self, kind: str, x: Vector, base: Vector) -> StepMemory:
        # Near its minimum a cost is flat, and needs steps that do not shrink with the variables.
        size = np.abs(x)
        floor = 1e-3 * size if kind == "residual" else np.where((size > 0) & (size < 1), size, 1.0)
        return StepMemory(x, base, self.precision, floor)
