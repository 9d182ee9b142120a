"""The derivatives and the Lagrange multipliers that SLSQP and trust-constr report at a point."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

import basin
from basin._typing import Matrix, Vector
from basin.compat.scipy._constraints import values_at
from basin.evaluation.values import as_matrix, as_vector, is_sparse
from basin.framework.problem.constraints import stack_rows
from basin.framework.space.box import Box

#: A limit has no multiplier if the variables would have to move by this share to reach it.
_OUT_OF_REACH = 1e-3


class Lagrangian:
    """L = f + vᵀc, so a multiplier v is positive at an upper limit and negative at a lower.

    Attributes:
        nfev: The calls of ``fun`` that its gradients have taken, and ``njev`` how many those were.
    """

    def __init__(
        self,
        fun: Callable[[Vector], Any],
        jac: Any,
        constraints: list[Any],
        box: Box,
        x0: Vector,
        scheme: str,
    ) -> None:
        self._fun, self._jac, self._scheme = fun, jac, scheme
        self._constraints, self._box = constraints, box
        self._least_size = min(np.abs(x0).max(), 1.0) or 1.0  # for a solution at the origin
        self.nfev = self.njev = 0

    def at(self, x: Vector, cost: float, gradient: Vector | None) -> dict[str, Any]:
        """The fields of trust-constr. Each list has the constraints, and then the bounds."""
        from scipy import sparse

        gradient = self._gradient(x, cost) if gradient is None else gradient
        values = [*(values_at(each, x) for each in self._constraints), x.copy()]
        jacobians = [self._jacobian(each, x) for each in self._constraints]
        is_large = any(map(is_sparse, jacobians))
        jacobians.append(sparse.eye_array(x.size, format="csr") if is_large else np.eye(x.size))
        sides = [(each.lb, each.ub) for each in self._constraints]
        sides.append((self._box.lower, self._box.upper))
        pairs = list(zip(values, sides, strict=True))
        above = np.concatenate([value - lower for value, (lower, _) in pairs])
        below = np.concatenate([upper - value for value, (_, upper) in pairs])
        rows = stack_rows(jacobians)
        size = max(np.abs(x).max(), self._least_size)
        multipliers = _multipliers(size, gradient, rows, above, below)
        rest = gradient + rows.T @ multipliers
        return {
            "grad": gradient,
            "constr": values,
            "jac": jacobians,
            "v": np.split(multipliers, np.cumsum([value.size for value in values])[:-1]),
            "lagrangian_grad": rest,
            "optimality": np.abs(rest).max(),
        }

    def _gradient(self, x: Vector, cost: float) -> Vector:
        self.njev += 1
        if callable(self._jac):
            return as_vector(self._jac(x.copy()), "the gradient", x.size)
        if self._jac is True:
            return as_vector(self._counted(x.copy())[1], "the gradient", x.size)

        def unless_known(point: Vector) -> Any:
            return cost if np.array_equal(point, x) else self._counted(point)

        return self._differences(cost=unless_known).gradient(x)

    def _counted(self, x: Vector) -> Any:
        self.nfev += 1
        return self._fun(x)

    def _jacobian(self, constraint: Any, x: Vector) -> Any:
        if hasattr(constraint, "A"):
            return as_matrix(constraint.A, "A", x.size)
        if callable(constraint.jac):
            return as_matrix(constraint.jac(x.copy()), "a constraint's Jacobian", x.size)
        return self._differences(residual=constraint.fun).jacobian(x)

    def _differences(self, **function: Any) -> Any:
        problem = SimpleNamespace(**function, lower=self._box.lower, upper=self._box.upper)
        return basin.FiniteDiff(problem, self._scheme)


def _multipliers(size: float, gradient: Vector, rows: Any, above: Vector, below: Vector) -> Vector:
    """The least-squares multipliers, of values that lie ``above`` and ``below`` their limits.

    They come from the derivatives at a point of this ``size``, whichever method has found it.
    """
    from scipy import sparse
    from scipy.optimize import lsq_linear

    norms = np.asarray(abs(rows).sum(axis=1)).ravel()
    if not np.isfinite(np.r_[gradient, norms]).all():
        return np.full(norms.size, np.nan)
    reach = _OUT_OF_REACH * size * norms
    at_lower, at_upper = above <= reach, below <= reach
    multipliers, near = np.zeros(norms.size), np.flatnonzero((at_lower | at_upper) & (norms > 0))
    if not near.size:
        return multipliers
    # The further rows ask for complementarity: the more room a limit leaves, the less it pulls.
    room = np.maximum(np.minimum(above, below)[near], 0.0) / (size * norms[near])
    unit = rows[near] * (1 / norms[near, np.newaxis])
    system: Matrix = stack_rows(
        [unit.T, sparse.diags_array(room) if is_sparse(unit) else np.diag(room)]
    )
    signs = np.where(at_lower[near], -np.inf, 0.0), np.where(at_upper[near], np.inf, 0.0)
    scale = np.abs(gradient).max() or 1.0
    target, method = np.r_[-gradient / scale, 0 * room], "trf" if is_sparse(unit) else "bvls"
    multipliers[near] = lsq_linear(system, target, signs, method, tol=1e-14).x * scale / norms[near]
    return multipliers


def multipliers_of_slsqp(constraints: list[Any], v: list[Vector]) -> Vector:
    """The equalities' and then the inequalities', for L = f - mᵀc with each written as c >= 0."""
    equalities: list[Vector] = []
    inequalities: list[Vector] = []
    of_mixed: list[Vector] = []
    for constraint, pulls in zip(constraints, v, strict=False):
        lower, upper, _ = np.broadcast_arrays(constraint.lb, constraint.ub, pulls)
        equal = lower == upper
        equalities.append(-pulls[equal])
        sides = np.r_[-pulls[~equal & (lower > -np.inf)], pulls[~equal & (upper < np.inf)]]
        # SciPy splits a constraint that has both kinds, and puts its inequalities last.
        (of_mixed if equal.any() else inequalities).append(np.maximum(sides, 0.0))
    return np.concatenate([np.zeros(0), *equalities, *inequalities, *of_mixed])
