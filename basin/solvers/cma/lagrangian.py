"""The adaptive augmented Lagrangian of Atamna, Auger and Hansen (2016).

Points are ranked by H = f + Σ γ c + ω c² / 2 over the constraints c, where an inequality's term
stays at its least once γ + ω c < 0. The paper evaluates each new mean to adapt γ and ω. Here the
recombination of the generation's own values stands in for that, which costs no evaluation and is
exact for linear functions.
"""

import numpy as np

from basin._core.elementary import exp, log
from basin._typing import Indices, Mask, Matrix, Vector
from basin.framework.constraints import FEASIBILITY_TOLERANCE
from basin.framework.record import Record
from basin.solvers.cma.candidates import Candidates

DAMPING = 5.0
K_1, K_2 = 10.0, 5.0
FIRST = 1.0
CHI = 1.0
FAR = 3.0
RUSH = 1.5
CAP = 1e15


class Lagrangian(Record):
    """The multipliers γ and the penalty factors ω, one of each for a constraint.

    If no ω is large enough, there may be no feasible point. It is then ``restoring``: points are
    ranked by their violation alone, until most of a generation is feasible after all.
    """

    def __init__(self, n: int) -> None:
        self.n = n
        self.multipliers = self.factors = self.first_factors = np.empty(0)
        self.inequalities = 0
        self.last: tuple[float, Vector] | None = None
        self.restoring = False

    def terms(self, candidates: Candidates) -> Vector:
        """H - f at each candidate, and NaN at a rejected one."""
        known, constraints = self._usable(candidates)
        terms = np.full(len(candidates), np.nan)
        if known.any():
            if not self.factors.size:
                self._begin(candidates.costs[known], constraints)
            if self.restoring:
                terms[known] = self._violations(constraints).max(axis=1) - candidates.costs[known]
            else:
                terms[known] = self._term(constraints)
        return terms

    def update(self, generation: Candidates, selected: Indices, weights: Vector) -> bool:
        """Adapt to a generation. Say whether it is too far from feasible to have a feasible point."""
        known, constraints = self._usable(generation)
        if not known[selected].all():
            return False
        if self.restoring:
            if np.median(self._violations(constraints).max(axis=1)) <= FEASIBILITY_TOLERANCE:
                self._begin(generation.costs[known], constraints)
            return False
        rows = np.cumsum(known)[selected] - 1
        cost = float((weights * generation.costs[selected]).sum())
        now = (weights[:, np.newaxis] * constraints[rows]).sum(axis=0)
        violations = self._violations(now)
        far = violations > np.maximum(FAR * np.ptp(constraints, axis=0), FEASIBILITY_TOLERANCE)

        if self.last is not None:
            self._adapt_factors(cost, now, *self.last)
            self.factors[far & (violations > 0.9 * self._violations(self.last[1]))] *= RUSH
        self.last = cost, now
        self.restoring = bool((self.factors > CAP * self.first_factors)[far].any())
        with np.errstate(over="ignore"):
            multipliers = np.clip(self.multipliers + self.factors * now / DAMPING, -1e150, 1e150)
        multipliers[: self.inequalities] = np.maximum(multipliers[: self.inequalities], 0)
        self.multipliers = multipliers
        return bool(far.any())

    def _violations(self, constraints: Matrix) -> Matrix:
        inequality = np.arange(constraints.shape[-1]) < self.inequalities
        return np.where(inequality, np.maximum(constraints, 0), np.abs(constraints))

    def _adapt_factors(self, cost: float, now: Vector, last_cost: float, last: Vector) -> None:
        """Raise ω where its term is too small to be felt, or the constraint hardly moves."""
        with np.errstate(over="ignore", invalid="ignore"):
            change = abs(cost + self._term(now) - last_cost - self._term(last))
            too_weak = self.factors * now * now < K_1 * change / self.n
            too_weak |= K_2 * np.abs(now - last) < np.abs(last)
            active = self._counted(now) == now
        chi = CHI * log(2) / np.sqrt(self.n)
        factors = self.factors * np.where(too_weak, exp(chi / 4), exp(-chi))
        factors = np.clip(factors, 1e-30 * self.first_factors, 1e30 * self.first_factors)
        self.factors = np.where(active, factors, self.factors)

    def _begin(self, costs: Vector, constraints: Matrix) -> None:
        """Start each ω where a typical violation weighs as much as a typical change of cost."""
        cost_range = _typical_range(costs[:, np.newaxis])
        ranges = _typical_range(constraints)
        with np.errstate(over="ignore", under="ignore"):
            self.factors = np.clip(FIRST * cost_range / ranges / ranges, 1e-150, 1e150)
        self.first_factors = self.factors.copy()
        self.multipliers = np.zeros(ranges.size)
        self.last, self.restoring = None, False

    def _counted(self, constraints: Matrix) -> Matrix:
        """The constraint values, with each inequality's raised to where its term is least."""
        floor = -self.multipliers / self.factors
        floor[self.inequalities :] = -np.inf
        return np.maximum(constraints, floor)

    def _term(self, constraints: Matrix) -> Vector:
        with np.errstate(over="ignore", invalid="ignore"):
            counted = self._counted(constraints)
            return (counted * (self.multipliers + 0.5 * self.factors * counted)).sum(axis=-1)

    def _usable(self, candidates: Candidates) -> tuple[Mask, Matrix]:
        """Which candidates have finite values throughout, and a row of constraints for each."""
        known = np.isfinite(candidates.costs)
        if not known.any():
            return known, np.empty((0, 0))
        pairs = [candidates.constraints[row] for row in np.flatnonzero(known)]
        inequalities, equalities = map(np.array, zip(*pairs, strict=True))
        self.inequalities = inequalities.shape[1]
        constraints = np.hstack([inequalities, equalities])
        # An inequality of -inf holds, and so does not reject its point.
        constraints[:, : self.inequalities] = np.maximum(inequalities, -1e100)
        finite = np.isfinite(constraints).all(axis=1)
        known[known] = finite
        return known, constraints[finite]


def _typical_range(columns: Matrix) -> Vector:
    """The range of each column without its extremes; failing that its size, or 1."""
    low, high = np.quantile(columns, [0.1, 0.9], axis=0)
    size = np.abs(high)
    return np.where(high > low, high - low, np.where(size > 0, size, 1.0))
