"""Looks along one parameter, over many decades, for a better place to descend from.

At each place the parameters that the residuals are linear in are solved for, as in the variable
projection of Golub and Pereyra (1973). Without that, a good rate with the wrong amplitude would
look no better than a bad one. Points here are in the user's units, in which an amplitude is
linear even if the solver moves its logarithm.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from basin._typing import Mask, Matrix, Vector
from basin.framework.problem.problem import Problem
from basin.solvers.least_squares.fit_solver import LeastSquaresState
from basin.solvers.least_squares.loss import Loss

_FACTORS = 10.0 ** np.array([0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10])
# A walk ends after this many places that are no better, so that it keeps away from wild values.
_PATIENCE = 3
_PLACES_IN_A_BOX = 10
_MOST_HALVINGS = 20
_MOST_PASSES = 6


class Place(NamedTuple):
    """A point and its cost, which is ``inf`` if it is rejected."""

    cost: float
    x: Vector


class Scan:
    """Evaluates places, and moves the state to any that is the best of the run.

    Args:
        solvable: The parameters that may be solved for, if they prove to be linear.
        linear: Those that are known to be.

    Attributes:
        linear: Those that are known to be by now.
        responded: Whether any place has had other residuals than the first.
    """

    def __init__(
        self, problem: Problem, state: LeastSquaresState, loss: Loss, solvable: Mask, linear: Mask
    ) -> None:
        self._problem, self._state, self._loss = problem, state, loss
        self._space, self._solvable = problem.log.space, solvable.copy()
        self._precision = problem.log.differences.precision("residual")
        self._noise = problem.log.differences.noise("residual")
        box, open_side = problem.box, np.full(solvable.size, np.inf)
        self._lower = self._space.to_user(-open_side if box is None else box.lower)
        self._upper = self._space.to_user(open_side if box is None else box.upper)
        self._first: Vector | None = None
        self.linear = linear.copy()
        self.responded = False

    def solve(self, x: Vector) -> None:
        """Solve for the linear parameters at x, again while rounding errors leave a gain."""
        cost, place = self._state.best_cost, self._place(x)
        for _ in range(_MOST_PASSES):
            if not place.cost < 0.99 * cost:
                break
            cost, place = place.cost, self._place(place.x)

    def along(
        self, x: Vector, moving: Mask, is_solved: bool, refine: bool, both_signs: bool
    ) -> Place:
        """The best place at which the ``moving`` parameters are another multiple of theirs in x.

        Args:
            is_solved: Whether the linear parameters have their best values at x.
            refine: Whether to narrow the best place down, as far as no derivative will.
            both_signs: Whether to change their sign, if nothing better is found without.
        """
        self._solvable &= ~moving
        # No multiple of a value that has all but vanished would reach a typical one.
        start = self._space.to_user(self._state.rescue.start)
        typical = np.where(start, start, 1.0)
        unit = np.where(np.abs(x) > 1e-6 * np.abs(typical), x, typical)
        best_cost = self._state.best_cost
        centre = self._place(x, solve=not is_solved)
        places = {float((x == unit)[moving].all()): centre}

        def visit(factor: float) -> float:
            point = np.where(moving, factor * unit, x)
            inside = (self._lower < point) & (point < self._upper)
            if factor not in places and inside[moving].all():
                places[factor] = self._place(point, centre)
            return places[factor].cost if factor in places else math.inf

        def walk(factors: Iterable[float]) -> None:
            least, misses = math.inf, 0
            for factor in factors:
                if not self.responded and abs(math.log10(abs(factor)) % 1 - 0.5) < 0.1:
                    continue  # whole decades will do until there is an effect
                cost = visit(factor)
                has_left = least < math.inf or not self._is_level(cost, centre.cost)
                if has_left and cost < least and not self._is_level(cost, least):
                    least, misses = cost, 0
                elif least < math.inf and (misses := misses + 1) == _PATIENCE:
                    return

        walk([1.0, *_FACTORS])
        walk(1 / _FACTORS)
        if moving.sum() == 1:
            ends = np.r_[self._lower[moving], self._upper[moving]] / unit[moving]
            if np.abs(ends).max() < _FACTORS[-1]:
                for factor in np.linspace(ends[0], ends[1], _PLACES_IN_A_BOX + 2)[1:-1]:
                    visit(factor)
        if both_signs and moving.sum() == 1 and not self._state.best_cost < 0.5 * best_cost:
            walk([-1.0, *-_FACTORS[: None if self.responded else 6]])
            walk(-1 / _FACTORS if self.responded else [])
        if not self.responded:  # an amplitude may multiply a term that has all but underflowed
            visit(1e100)
        for halving in range(_MOST_HALVINGS if refine else 0):
            order = sorted(places)
            k = min(range(len(order)), key=lambda k: places[order[k]].cost)
            near, least = order[max(k - 1, 0) : k + 2], places[order[k]].cost
            if halving == 2 and self._has_slope(places[order[k]], moving):
                break
            costs = [visit(0.5 * (order[k] + other)) for other in near if other != order[k]]
            if all(self._is_level(cost, least) for cost in costs):
                break
        others = [place for place in places.values() if not self._is_level(place.cost, centre.cost)]
        return min(others, key=lambda place: place.cost, default=Place(math.inf, x))

    def _has_slope(self, place: Place, moving: Mask) -> bool:
        nudged = np.where(moving, (1 + self._precision**0.5) * place.x, place.x)
        return self._evaluate(nudged)[0] != place.cost

    def _is_level(self, cost: float, other: float) -> bool:
        return abs(cost - other) <= max(1e-9, self._precision) * min(cost, other)

    def _place(self, x: Vector, same: Place | None = None, solve: bool = True) -> Place:
        cost, residual = self._evaluate(x)
        if self._first is None:
            self._first = residual
        elif same is not None and np.array_equal(residual, self._first) and x[self._solvable].all():
            return Place(same.cost, x)  # with no amplitude at 0, a solution would be the same too
        self.responded |= cost < math.inf and not self._agree(residual, self._first)
        if cost == math.inf or not solve or not (columns := self._linear_columns(x, residual)):
            return Place(cost, x)
        point = self._solution(x, residual, columns)
        if not np.isfinite(point).all() or np.array_equal(point, x):
            return Place(cost, x)
        return min(Place(cost, x), Place(self._evaluate(point)[0], point), key=lambda p: p.cost)

    def _evaluate(self, x: Vector) -> tuple[float, Vector]:
        point, best_cost = self._in_search_units(x), self._state.best_cost
        residual = self._problem.residual(point)
        if (cost := self._loss.cost(residual)) < best_cost:
            self._state.jump_to(point, cost, residual)
        return cost if cost < math.inf else math.inf, residual

    def _in_search_units(self, points: Matrix) -> Matrix:
        points, box = self._space.to_search(points), self._problem.box
        return np.array(points if box is None else box.clip(points))

    def _agree(self, values: Vector, expected: Vector) -> bool:
        allowed = min(self._precision**0.5, 10 * self._precision + 1e-10)
        allowed = allowed * np.abs(expected).max() + 10 * self._noise
        return bool(np.abs(values - expected).max() <= allowed)

    def _changes(self, x: Vector, residual: Vector, steps: Matrix) -> Matrix:
        values = self._problem.residual_batch(self._in_search_units(x + steps))
        return np.array(values) - residual

    def _steps(self, x: Vector, lengths: Vector) -> Vector:
        """Steps of these lengths away from 0, or as much of them as the bounds have room for."""
        steps = np.copysign(lengths, x)
        low, high = 0.5 * (self._lower - x), 0.5 * (self._upper - x)
        ahead, behind = np.clip(steps, low, high), np.clip(-0.5 * steps, low, high)
        return x + np.where(np.abs(ahead) >= np.abs(behind), ahead, behind) - x

    def _linear_columns(self, x: Vector, residual: Vector) -> dict[int, Vector]:
        """The derivatives by the parameters that the residuals are jointly linear in.

        They are secants over long steps, and so have far more digits than differences.
        """
        if not (chosen := np.flatnonzero(self._solvable)).size:
            return {}
        steps = self._steps(x, np.where(x, np.abs(x), 1.0))
        changes = dict(
            zip(chosen, self._changes(x, residual, _on_axes(steps, chosen)), strict=True)
        )
        sizes = {j: float(np.abs(change).max()) for j, change in changes.items()}
        size = max(np.abs(residual).max(), *np.nan_to_num(list(sizes.values()), posinf=0.0))
        felt = [j for j in changes if self._precision**0.8 * size < sizes[j] < math.inf]
        for j in (j for j in felt if not self.linear[j]):
            together = [j, *(i for i in felt if self.linear[i])]
            step = np.where(np.isin(np.arange(x.size), together), 0.5 * steps, 0.0)
            miss = self._changes(x, residual, step[np.newaxis])[0]
            miss -= 0.5 * sum(changes[i] for i in together)
            allowed = 1e-6 * sizes[j] + 10 * self._precision * size
            self.linear[j] = self._solvable[j] = np.abs(miss).max() <= min(allowed, 0.02 * sizes[j])
        felt = [j for j in felt if self.linear[j]]
        if faint := [j for j in felt if sizes[j] < 1e-3 * size]:
            lengths = np.abs(steps)
            lengths[faint] *= [size / sizes[j] for j in faint]
            steps[faint] = self._steps(x, lengths)[faint]
            changes.update(
                zip(faint, self._changes(x, residual, _on_axes(steps, faint)), strict=True)
            )
        columns = {j: changes[j] / steps[j] for j in felt}
        return {j: c for j, c in columns.items() if 0 < np.linalg.norm(c) < math.inf}

    def _solution(self, x: Vector, residual: Vector, columns: dict[int, Vector]) -> Vector:
        """The linear least-squares solution. A parameter that would cross a bound stops short."""
        weights = self._loss.weights(residual)
        roots = np.ones(residual.size) if weights is None else np.sqrt(weights)
        point, free = x.copy(), list(columns)
        while free:
            matrix = np.array([roots * columns[j] for j in free]).T
            norms = np.linalg.norm(matrix, axis=0)
            if not (norms.all() and np.isfinite(residual).all()):
                break
            step = np.linalg.lstsq(matrix / norms, -roots * residual, 10 * self._precision)
            point[free] = x[free] + step[0] / norms
            inside = np.clip(point, self._lower, self._upper)
            if not (crossing := [j for j in free if inside[j] != point[j]]):
                break
            for j in crossing:
                point[j] = inside[j] + 1e-3 * (x[j] - inside[j])
                residual = residual + (point[j] - x[j]) * columns[j]
                free.remove(j)
        return point


def _on_axes(steps: Vector, chosen: ArrayLike) -> Matrix:
    """A row for each ``chosen`` parameter, with its step and zeros."""
    return np.where(np.equal.outer(chosen, np.arange(steps.size)), steps, 0.0)
