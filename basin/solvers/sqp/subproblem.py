"""The quadratic program whose solution is the step. Equations are Nocedal and Wright's (2006).

    minimise  gᵀp + ½ pᵀBp   such that   c + J p <= 0 (or = 0)   and x + p is within the bounds

If the linearised constraints contradict each other, they become elastic (18.12): they may be
violated, at a high price.
"""

import numpy as np

from basin._core.linalg.quadratic_program import Solution, Status, solve_qp
from basin._core.local.steps import largest
from basin._typing import Matrix, Vector
from basin.framework.differences.step_sizes import DOUBLE
from basin.solvers.sqp.functions import Program
from basin.solvers.sqp.point import Point, violations_of

#: A violation costs this many times as much as the same change of variables gains in the cost.
_PRICE = 100.0
#: Multipliers this many times those prices show constraints that all but contradict each other.
_IMPLAUSIBLE = 100.0
#: A noisy inequality is kept by this many standard deviations, so that its values show it to hold.
_MARGIN = 3


class Linearisation:
    """The functions to first order at a ``point``, where the variables have these ``sizes``.

    Attributes:
        terms: How much each function changes if every variable does by its size.
        errors: Those of the values, from rounding and noise.
        limits, lower, upper: Those of J p and of p.
    """

    def __init__(self, program: Program, point: Point, slopes: Matrix, sizes: Vector) -> None:
        self.point, self.slopes, self.sizes = point, slopes, sizes
        steepness = np.abs(slopes)
        self.terms = steepness @ sizes
        self.errors = DOUBLE * (np.abs(point.values) + steepness @ np.abs(point.x))
        self.lower, self.upper = program.box.lower - point.x, program.box.upper - point.x
        self.limits = -point.values[1:]
        self.inequalities = self.limits.size - point.equalities
        if program.noise is not None:
            self.errors += program.noise
            self.limits[: self.inequalities] -= _MARGIN * program.noise[1 : 1 + self.inequalities]

    def error_of(self, weights: Vector) -> float:
        """The error of the cost plus the constraints with these weights."""
        return self.errors.item(0) + float(weights @ self.errors[1:])

    def solve(self, hessian: Matrix, limits: Vector, prices: Vector | None = None) -> Solution:
        """The program with other ``limits``, which is elastic if there are ``prices``."""
        slopes, equalities = self.slopes, self.point.equalities
        return solve_qp(
            hessian, slopes[0], slopes[1:], limits, equalities, self.lower, self.upper, prices
        )

    def first_order_multipliers(self, hessian: Matrix) -> Vector:
        """Those that the program would have if the point were feasible.

        The real ones also pay for the step towards feasibility, so they grow with the Hessian. A
        Hessian that learnt from them could feed on itself.
        """
        limits = np.maximum(self.limits, 0.0)
        limits[self.inequalities :] = 0.0
        solution = self.solve(hessian, limits)
        return solution.multipliers if solution.status is Status.SOLVED else np.zeros(limits.size)


class Subproblem:
    """The program and its solution. If it ``is_wary``, near contradictions make it elastic too.

    Attributes:
        is_solved: Whether it could be. If not, the solution means nothing.
        prices: Those of violating each constraint, if the program is elastic.
        length: The most that ``step`` changes a variable, as a share of its size.
        change: What the step adds to each value, to first order.
        bend: pᵀBp of the step p.
    """

    def __init__(self, linear: Linearisation, hessian: Matrix, is_wary: bool) -> None:
        self.linear, self.hessian = linear, hessian
        self.point, self.slopes, self.sizes = linear.point, linear.slopes, linear.sizes
        self.prices: Vector | None = None
        solution = linear.solve(hessian, linear.limits)
        if linear.limits.size and (is_wary or solution.status is not Status.SOLVED):
            prices = self._elastic_prices()
            is_plausible = (np.abs(solution.multipliers) <= _IMPLAUSIBLE * prices).all()
            if not (is_plausible and solution.status is Status.SOLVED):
                self.prices, solution = prices, linear.solve(hessian, linear.limits, prices)
        _, self.step, self.multipliers, self.bound_multipliers = solution
        self.length = self.length_of(self.step)
        self.change = self.slopes @ self.step
        self.bend = abs(float(self.step @ hessian @ self.step))
        self.is_solved = solution.status is Status.SOLVED and self.bend + self.length < np.inf

    @property
    def factors(self) -> Vector:
        """Those of the values in the Lagrangian."""
        return np.concatenate([[1.0], self.multipliers])

    def length_of(self, step: Vector) -> float:
        """The most that a step changes a variable, as a share of its size."""
        return largest(step / self.sizes)

    def promise(self, weights: Vector) -> float:
        """How far the step lowers the merit with these weights, to first order (18.29)."""
        point, gain = self.point, -self.change.item(0)
        if self.prices is None:
            return gain + float(weights @ point.violations)
        left = violations_of(point.values + self.change, point.equalities)
        return gain + float(weights @ (point.violations - left))

    def corrected_step(self, share: float, errors: Vector | float = 0.0) -> Vector | None:
        """``share`` times the step, for constraints that exceed their linearisation by ``errors``.

        This is the second-order correction (18.57). A share above 1 lengthens only the part of
        the step that runs along the constraints.
        """
        linear, slopes = self.linear, self.slopes
        limits, lower, upper = linear.limits, linear.lower, linear.upper
        if share < 1:
            is_tight = (self.multipliers != 0) | (limits < 0)
            is_tight[linear.inequalities :] = True
            limits = np.where(is_tight, share * limits, limits)
            lower = np.where(self.bound_multipliers < 0, share * lower, lower)
            upper = np.where(self.bound_multipliers > 0, share * upper, upper)
        prices = None if self.prices is None else share * self.prices
        constraints = slopes[1:], limits - errors, self.point.equalities
        solution = solve_qp(self.hessian, share * slopes[0], *constraints, lower, upper, prices)
        return solution.x if solution.status is Status.SOLVED else None

    def _elastic_prices(self) -> Vector:
        terms = self.linear.terms
        cost_unit = terms.item(0) + largest(self.hessian.diagonal() * self.sizes**2)
        units = np.maximum(terms[1:], self.point.violations)
        return _PRICE * cost_unit / np.where(units > 0, units, 1.0)
