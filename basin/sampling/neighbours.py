"""Tries the neighbouring whole numbers before a run with integers may end.

A sampler changes an integer now and then, but by the time it converges its reals hardly move. It
then misses a better neighbour whose reals lie elsewhere, and seldom changes two integers at once.
"""

import math
from typing import Any

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.record import Record
from basin.framework.space.lattice import Lattice
from basin.framework.termination import Stop, TerminationReason
from basin.sampling.candidates import Candidates, candidates_at
from basin.sampling.check import Check
from basin.sampling.generation import GenerationSampler
from basin.sampling.sampler import Sampler

#: The steps of a difference, and those with which a run goes on, as shares of its first width.
_PROBE, _GOING_ON = 1e-5, 0.03
#: A neighbour's reals are moved for as long as a step closes this share of its gap to the best.
_GAIN = 0.2
#: A second look has long steps along the variables, since noise may hide the short ones, and the
#: sampler's own axes drift once its reals have converged.
_LONG_PROBE = 3e-3
#: A run whose reals are still has settled after this many windows without a better point.
_PATIENCE, _CONSTRAINED_PATIENCE = 2, 8
#: How often a run may go on from a neighbour that is better but for its constraints.
_MOST_INFEASIBLE = 3
#: So many neighbours that differ in several integers are tried, however short the run was.
_ALWAYS_TRIED = 81
_HOPELESS = (TerminationReason.UNBOUNDED, TerminationReason.NO_FINITE_VALUE)


class Descents(Record):
    """Moves the reals of several neighbours downhill at once, while they may get below ``goal``.

    Each round takes differences along the ``axes``, tries the step that would just reach the goal
    on a parabola, and then the least point of the parabola that this shows.

    Attributes:
        wanted: The points to evaluate next, in the search's coordinates. None are left at the end.
        slopes: The fall of each neighbour's value along its direction, for a step of 1.
    """

    def __init__(
        self,
        starts: Matrix,
        movable: int,
        axes: Matrix,
        reach: Vector,
        goal: float,
    ) -> None:
        self.wanted = self.points = starts
        self.movable, self.axes, self.reach, self.goal = movable, axes, reach, goal
        self.phase = "start"
        self.values = self.slopes = self.steps = np.empty(0)
        self.directions = np.empty((0, 0))

    @np.errstate(all="ignore")
    def take(self, values: Vector) -> None:
        """Learn the values of the wanted points."""
        if self.phase == "differences":
            changes = values.reshape(len(self.points), -1) - self.values[:, np.newaxis]
            self.directions = -(changes[:, :, np.newaxis] * self.axes).sum(axis=1)
            self.slopes = (changes * changes).sum(axis=1)
            farthest = (self.reach / np.abs(self.directions)).min(axis=1)
            self.steps = np.minimum(2 * (self.values - self.goal) / self.slopes, farthest)
            self._step("trial", (self.slopes > 0) & (self.slopes < np.inf))
        elif self.phase == "trial":
            bends = values - self.values + self.slopes * self.steps
            self.steps = self.steps * np.fmin(0.5 * self.slopes * self.steps / bends.clip(0), 4)
            self._step("least", 0.5 * self.slopes * self.steps > _GAIN * (self.values - self.goal))
        else:
            if self.phase == "start":
                kept = (values < np.inf) & (np.arange(values.size) < self.movable)
            else:
                kept = self.values - values > _GAIN * (self.values - self.goal)
            kept &= values - self.goal > 1e-9 * abs(self.goal)
            self.points, self.values, self.phase = self.wanted[kept], values[kept], "differences"
            self.wanted = (self.points[:, np.newaxis] + self.axes).reshape(-1, self.reach.size)

    def _step(self, phase: str, kept: np.ndarray) -> None:
        for name in ("points", "values", "slopes", "steps", "directions"):
            setattr(self, name, getattr(self, name)[kept])
        self.phase, self.wanted = phase, self.points + self.steps[:, np.newaxis] * self.directions


class NeighbourCheck(Check):
    """Holds back a run's stop until no neighbour of its best point is better.

    Attributes:
        descents: Those of the check that is going on, if any.
        centre_key: The integers whose neighbours were tried last, and ``first_key`` those at which
            the check began.
        idle: The generations since the best point last changed, and ``best`` its value.
        tried: The infeasible neighbours from which the run has gone on.
        looks_again: Whether a second look is to follow these descents.
    """

    looks_again = False

    def __init__(self, inner: Sampler, lattice: Lattice) -> None:
        super().__init__(inner)
        self.lattice = lattice
        self.descents: Descents | None = None
        self.centre_key = self.first_key = b""
        self.evaluations, self.idle, self.best = 0, 0, math.inf
        self.tried: list[bytes] = []

    def tell(self, solver: Any, told: Candidates) -> bool:
        if self.wanted is not None:
            return super().tell(solver, told)
        self.evaluations += len(told)
        if not self.inner.tell(solver, told):
            return False
        self.idle += 1
        if (value := self.core.incumbent.value) + solver.tol_fun * abs(value) < self.best:
            self.idle, self.best = 0, value
        stop = self.stop(solver)
        if stop and stop.reason not in _HOPELESS and self._best_key() != self.centre_key:
            self.first_key = self._best_key()
            self._begin(solver)
        return True

    def stop(self, solver: Any) -> Stop | None:
        if self.wanted is not None:
            return None
        patience = _PATIENCE if self.core.lagrangian is None else _CONSTRAINED_PATIENCE
        has_settled = self.idle >= patience * self.history.window and self.best < math.inf
        reals_are_still = not self.lattice.reals.size or self.history.spread < _PROBE
        if has_settled and reals_are_still and solver.tol_fun:
            return Stop(
                TerminationReason.SOLVER_CONVERGED,
                f"no neighbouring point is better, nor was any in {self.idle} generations",
            )
        return self.inner.stop(solver)

    def _best_key(self) -> bytes:
        best = self.core.incumbent.point
        return b"" if best is None else self.lattice.whole_parts(best.points).tobytes()

    def _begin(self, solver: Any, again: bool = False) -> None:
        """Try the neighbours of the best point, with no more work than the run has taken."""
        lattice, core, best = self.lattice, self.core, self.core.incumbent.point
        point, near, self.centre_key = best.points[0], best.internal[0], self._best_key()
        singles, others = lattice.neighbours(point, max(self.evaluations // 2, _ALWAYS_TRIED))
        starts = lattice.internal(singles, point, near)
        axes, self.looks_again = np.zeros((0, near.size)), False
        if 0 < len(singles) * lattice.reals.size <= self.evaluations:
            axes, self.looks_again = core.axes(lattice.reals, _PROBE), not again
            if again:
                axes = GenerationSampler.axes(core, lattice.reals, _LONG_PROBE)
            # On a bound the folding hides a real's slope, so it also starts from just inside.
            if ((inside := lattice.off_the_bounds(near)) != near).any():
                starts = np.concatenate([starts, lattice.internal(singles, point, inside)])
        wanted = np.concatenate([starts, lattice.internal(others, point, near)])
        reach = 3 * core.first_stds
        self.descents = Descents(wanted, len(starts), axes, reach, core.incumbent.value)
        self._want(solver, wanted)

    def _want(self, solver: Any, internal: Matrix) -> None:
        domain = self.lattice.domain
        if len(internal):
            self.wanted = candidates_at(domain.clip(internal), domain, solver.rules)

    def take_wanted(self, solver: Any, told: Candidates) -> None:
        core, incumbent, descents = self.core, self.core.incumbent, self.descents
        assert descents is not None
        values = core.values(told)
        if self._best_key() != self.centre_key:
            self._begin(solver)
            return
        restart = self._promising_but_infeasible(told, values, descents.goal)
        if restart is None:
            descents.take(values)
            self._want(solver, descents.wanted)
            if self.wanted is None and self.looks_again:
                self._begin(solver, again=True)
            if self.wanted is not None:
                return
        self.descents = None
        if restart is not None:
            self.centre_key = b""
        elif self.centre_key != self.first_key:
            restart, self.idle = incumbent.point.internal[0], 0
        if restart is not None:
            incumbent.spread = _GOING_ON
            core.begin_again(restart, _GOING_ON)

    def _promising_but_infeasible(
        self, told: Candidates, values: Vector, goal: float
    ) -> Vector | None:
        """A neighbour that the constraints' terms do not rule out, since its reals may follow."""
        if self.core.lagrangian is None or not self.lattice.reals.size:
            return None
        for row in np.flatnonzero(values < goal).tolist():
            key = self.lattice.whole_parts(told.points[row]).tobytes()
            if key not in self.tried and len(self.tried) < _MOST_INFEASIBLE:
                self.tried.append(key)
                return told.internal[row]
        return None
