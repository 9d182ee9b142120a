"""The adaptive augmented Lagrangian of Atamna, Auger and Hansen (2016).

Points are ranked by H = f + Σ γ c + ω c² / 2 over the constraints c, where an inequality's term
stays at its least once γ + ω c < 0. The paper evaluates each new mean to adapt γ and ω. Here the
recombination of the generation's own values stands in for that, which costs no evaluation and is
exact for linear functions.
"""

import math
from typing import Any

import numpy as np

from basin._core.cma.cost_history import CostHistory
from basin._core.linalg.elementary import exp, log
from basin._typing import Indices, Mask, Matrix, Vector
from basin.framework.differences.step_sizes import DOUBLE
from basin.framework.problem.constraints import FEASIBILITY_TOLERANCE
from basin.framework.record import Record
from basin.framework.space.domain import Domain
from basin.framework.space.subspace import Subspace
from basin.sampling.candidates import Candidates

#: The paper's d_γ and k_2. Its k_1 is larger here, as the estimate of the mean is noisier.
_DAMPING, _K_1, _K_2 = 5.0, 100.0, 5.0
#: When an ω has grown this much and its constraint is still far off, none will do.
_MOST_GROWTH = 1e15
#: A rise of ω that outweighs the fall that its adaptation may make in the same generation.
_SHARPER = 8.0
#: The mean's violation grows to this many times the first generation's largest only if ω is weak.
_RUNNING_OFF = 10.0
#: The least spread that is reported while infeasible, since a large constraint needs tiny steps.
_SPREAD_WHILE_INFEASIBLE = 1e-10


class AdaptiveLagrangian(Record):
    """The multipliers γ and the penalty factors ω, one of each for a constraint.

    If no ω is large enough, there may be no feasible point. It is then ``restoring``: points are
    ranked by their violation alone, until most of a generation is feasible after all. ``is_near``
    tells whether the last generation had a feasible point.
    """

    subspace: Subspace | None = None
    highest = -math.inf
    first_violation = math.inf

    def __init__(self, domain: Domain) -> None:
        self.n = domain.n
        self.subspace = domain if isinstance(domain, Subspace) else None
        self.multipliers = self.factors = self.first_factors = np.empty(0)
        self.inequalities = 0
        self.last: tuple[float, Vector] | None = None
        self.restoring = self.is_near = False

    def terms(self, candidates: Candidates) -> Vector:
        """H - f at each candidate, and NaN at a rejected one."""
        known, constraints = self.usable(candidates)
        terms = np.full(len(candidates), np.nan)
        if known.any():
            if not self.factors.size:
                self._begin(candidates.costs[known], constraints)
            if self.restoring:
                terms[known] = self._violations(constraints).max(axis=1) - candidates.costs[known]
            else:
                terms[known] = self._term(constraints)
            if self.subspace is not None:
                terms[known] += _pull_inward(self.subspace, candidates.take(np.flatnonzero(known)))
        return terms

    def is_feasible(self, candidates: Candidates) -> Mask:
        """Which candidates meet every inequality, and every equality within its tolerance."""
        known, constraints = self.usable(candidates)
        if known.any():
            violations = self._violations(constraints)
            holds = violations[:, : self.inequalities].max(axis=1, initial=0.0) == 0
            known[known] = holds & (violations.max(axis=1) <= FEASIBILITY_TOLERANCE)
        return known

    def worth_of_tolerance(self) -> float:
        """How much lower the cost may be where the equalities hold only within their tolerance."""
        return 10 * FEASIBILITY_TOLERANCE * float(np.abs(self.multipliers).sum())

    def adapt(self, sampler: Any, generation: Candidates, values: Vector, spread: float) -> bool:
        """Follow the ``sampler``'s update, and say whether the values differ."""
        usable = values[values < np.inf]
        if not usable.size:
            return sampler.history.add_generation(values, spread)
        self._update(generation, *sampler.selection(values))
        self._report(sampler.history, generation, values, spread)
        if sampler.domain.box is not None and not sampler.history.scale:
            return False  # the costs are on a plateau, whatever the constraints add
        return bool(usable.size < values.size or usable.min() < usable.max())

    def is_running_off(self) -> bool:
        """Whether the violation is far above the first, since f outruns the penalty."""
        if self.last is None:
            return False
        return self._largest_violation(self.last[1]) > _RUNNING_OFF * self.first_violation

    def sharpen(self) -> None:
        """Raise every ω at once."""
        self.factors = np.minimum(_SHARPER * self.factors, _MOST_GROWTH * self.first_factors)

    def _update(self, generation: Candidates, selected: Indices, weights: Vector) -> None:
        """Adapt to a generation whose ``selected`` rows have just moved the mean."""
        known, constraints = self.usable(generation)
        if not known[selected].all():
            return
        violations = self._violations(constraints).max(axis=1)
        self.is_near = bool(violations.min() <= FEASIBILITY_TOLERANCE)
        if self.restoring:
            if np.median(violations) <= FEASIBILITY_TOLERANCE:
                self._begin(generation.costs[known], constraints)
            return
        cost = float((weights * generation.costs[selected]).sum())
        now = (weights[:, np.newaxis] * constraints[np.cumsum(known)[selected] - 1]).sum(axis=0)
        if self.last is not None:
            ranges = np.ptp(constraints, axis=0)
            self._adapt_factors(cost, now, *self.last, ranges)
            self._raise_factors_if_stuck(now, self.last[1], ranges)
        self.last = cost, now
        with np.errstate(over="ignore"):
            multipliers = np.clip(self.multipliers + self.factors * now / _DAMPING, -1e150, 1e150)
        multipliers[: self.inequalities] = np.maximum(multipliers[: self.inequalities], 0)
        self.multipliers = multipliers

    def _report(
        self, history: CostHistory, generation: Candidates, values: Vector, spread: float
    ) -> None:
        """Tell the stop tests about the costs, since H itself keeps changing.

        The cost may have to rise to reach a constraint, so shrinking steps count as progress too.
        """
        watched = values if self.restoring else generation.costs
        ordered = np.sort(watched[values < np.inf]).tolist()
        history.add(ordered[0], ordered[len(ordered) // 2], ordered[-1], spread, spread)
        history.precision = DOUBLE  # costs can agree that closely while the constraints still pull
        history.is_still = True  # the steps may degenerate, however much the costs vary
        self.highest = max(self.highest, ordered[-1])
        if history.level == self.highest and not self.restoring:
            history.scale = 0.0  # a plateau, since nothing higher has been seen
        if not self.is_near:
            history.level = math.inf  # worse than any feasible run
        if not (self.is_near or self.restoring):
            history.gap, history.flat_for = math.inf, 0  # and not converged, whatever the costs say
            history.spread = max(spread, _SPREAD_WHILE_INFEASIBLE)

    def _raise_factors_if_stuck(self, now: Vector, last: Vector, ranges: Vector) -> None:
        """Raise ω quickly where the search settles far off, before its steps collapse there."""
        violations = self._violations(now)
        far = violations > np.maximum(ranges, FEASIBILITY_TOLERANCE)
        self.factors[far & (violations > 0.9 * self._violations(last))] *= 1.5
        self.restoring = bool((self.factors > _MOST_GROWTH * self.first_factors)[far].any())

    def _violations(self, constraints: Matrix) -> Matrix:
        inequality = np.arange(constraints.shape[-1]) < self.inequalities
        return np.where(inequality, np.maximum(constraints, 0), np.abs(constraints))

    def _largest_violation(self, constraints: Matrix) -> float:
        """In units in which all constraints weighed alike at first."""
        with np.errstate(over="ignore"):
            return float(
                (self._violations(constraints) * np.sqrt(self.first_factors)).max(initial=0)
            )

    def _adapt_factors(
        self, cost: float, now: Vector, last_cost: float, last: Vector, ranges: Vector
    ) -> None:
        """Raise ω where its term is too small to be felt, or the constraint hardly moves.

        Unlike in the paper, ω does not rise while the generation straddles its constraint. It is
        large enough then, and more would only narrow the valley along a curved constraint.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            change = abs(cost + self._term(now) - last_cost - self._term(last))
            too_weak = self.factors * now * now < _K_1 * change / self.n
            too_weak |= _K_2 * np.abs(now - last) < np.abs(last)
            active = self._counted(now) == now
        rate = log(2) / math.sqrt(self.n)
        rise = np.where(np.abs(now) > 0.2 * ranges, exp(rate / 2), exp(-rate / 20))
        factors = self.factors * np.where(too_weak, rise, exp(-rate))
        factors = np.clip(factors, 1e-30 * self.first_factors, 1e30 * self.first_factors)
        self.factors = np.where(active, factors, self.factors)

    def _begin(self, costs: Vector, constraints: Matrix) -> None:
        """Start each ω where a typical violation weighs as much as a typical change of cost."""
        cost_range = _typical_range(costs[:, np.newaxis])
        ranges = _typical_range(constraints)
        with np.errstate(over="ignore", under="ignore"):
            self.factors = np.clip(cost_range / ranges / ranges, 1e-150, 1e150)
        self.first_factors = self.factors.copy()
        self.first_violation = self._largest_violation(np.abs(constraints))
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

    def usable(self, candidates: Candidates) -> tuple[Mask, Matrix]:
        """Which candidates have finite values throughout, and a row of constraints for each."""
        known = np.isfinite(candidates.costs)
        if not known.any():
            return known, np.empty((0, 0))
        pairs = [candidates.constraints[row] for row in np.flatnonzero(known)]
        inequalities, equalities = map(np.array, zip(*pairs, strict=True))
        self.inequalities = inequalities.shape[1]
        if self.subspace is not None:  # its equalities have nothing to adapt to
            rounding = min(self.subspace.rounding, FEASIBILITY_TOLERANCE)
            equalities = np.where(np.abs(equalities) <= rounding, 0.0, equalities)
        constraints = np.hstack([inequalities, equalities])
        # An inequality of -inf holds, and so does not reject its point.
        constraints[:, : self.inequalities] = np.maximum(inequalities, -1e100)
        finite = np.isfinite(constraints).all(axis=1)
        known[known] = finite
        return known, constraints[finite]


def _pull_inward(subspace: Subspace, candidates: Candidates) -> Vector:
    """A penalty on samples that were moved into the bounds, beyond which nothing else changes.

    To lie one standard deviation of the generation outside weighs as much as a typical change of
    cost in one variable (after Hansen, Niederberger, Guzzella and Koumoutsakos 2009).
    """
    overshoot = subspace.overshoot(candidates.internal, candidates.points)
    variance = candidates.internal[:, -overshoot.shape[1] :].var(axis=0).sum()
    if not variance > 0:
        return np.zeros(len(candidates))
    typical = np.ptp(np.quantile(candidates.costs, [0.25, 0.75]))
    typical = typical or 1e-14 * np.abs(candidates.costs).max() or 1e-300
    return typical * (overshoot * overshoot).sum(axis=1) / variance


def _typical_range(columns: Matrix) -> Vector:
    """The range of each column without its extremes; failing that its size, or 1."""
    low, high = np.quantile(columns, [0.1, 0.9], axis=0)
    size = np.abs(high)
    return np.where(high > low, high - low, np.where(size > 0, size, 1.0))
