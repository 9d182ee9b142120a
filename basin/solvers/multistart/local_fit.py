"""One of the fits that run side by side, and what can be told of where it is heading."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from basin._typing import Mask, Vector
from basin.sampling.replay import Replayed, ReplayedRun

#: A span is the work of so many iterations with differences, whatever the method.
_SPAN = 2
#: The share by which a cost falls clearly.
_CLEAR_GAIN = 1e-3
#: The share of a change in the residuals by which a linear model may miss it, and still hold.
_NONLINEARITY = 0.25
#: Ends whose residuals differ by this share of the size of one are the same,
_SAME_RESIDUALS = 1e-3
#: and so are points that differ by this share, which is all there is to go by in an exact fit.
_SAME_POINT = 1e-6


def promise_of(state: Any) -> float | None:
    """What a full Gauss-Newton step would gain, if the iteration just made has worked that out."""
    step = None if state.workspace is None else getattr(state.region, "full_step", None)
    return None if step is None else float(step.predicted)


def best_of(state: Any) -> tuple[Vector, Vector, Any]:
    """A state's best point in the solver's coordinates, with its residuals and any Jacobian."""
    return state.best_param, *(state.left_behind or (state.residual, state.jacobian))


class LocalFit(ReplayedRun):
    """A fit from one start.

    Attributes:
        start: In the user's units.
        parent: The fit whose end gave that start, if it is a revival.
        x, cost: The best point so far, in the user's units, and its cost.
        nfev: The evaluations of the residuals that it has had.
        work: The same, with one for each parameter for each Jacobian from the user.
        trace: The work and the least cost after each iteration of the last span.
        pace: The gain in that span, or ``inf`` before there has been one.
        forecast: The cost that its linear model leads to, or else its pace.
        joined: The fit whose minimum it was heading for when it was dropped.
        last_gain: The work and the cost when the cost last fell clearly.
    """

    def __init__(self, state: Any, start: Vector, parent: "LocalFit | None") -> None:
        super().__init__(state)
        self.start, self.parent = start, parent
        self.x, self.cost = start, math.inf
        self.nfev = self.work = 0
        self.trace: list[tuple[int, float]] = []
        self.pace, self.forecast = math.inf, -math.inf
        self.joined: LocalFit | None = None
        self.last_gain = 0, math.inf
        self.was_revived = False

    @property
    def succeeded(self) -> bool:
        """Whether it has converged."""
        return self.stop is not None and self.stop.reason.is_success

    @property
    def variance(self) -> float:
        """The mean square of a residual, as the loss counts it."""
        return float(2 * self.cost / self.latest.residual.size)

    @property
    def span(self) -> int:
        """The work over which its pace is taken."""
        fixed = self.latest.fixed
        return _SPAN * (1 + self.start.size - (0 if fixed is None else int(fixed.sum())))

    @property
    def idle_for(self) -> int:
        """The work since its cost last fell clearly."""
        return self.work - self.last_gain[0]

    def has_slowed_to(self, share: float) -> bool:
        """Whether it has ended, or gains at most this share of its cost in a span."""
        return self.stop is not None or self.pace <= share * self.cost < math.inf

    def tell(self, replayed: Replayed, values: Sequence[Any]) -> None:
        assert self.request is not None
        task, before = self.request.task, self.state
        self.nfev += len(values) * ("residual" in task)
        self.work += len(values) * (("residual" in task) + ("jacobian" in task) * self.start.size)
        super().tell(replayed, values)
        log = self.latest.evaluation_log
        self.x, self.cost = log.best_point(self.latest.param), float(log.best.cost)
        if self.cost < (1 - _CLEAR_GAIN) * self.last_gain[1]:
            self.last_gain = self.work, self.cost
        if self.stop is not None:
            self.stop = self.state.evaluation_log.space.stop_at(self.state.best_param, self.stop)
            self.forecast = self.cost
        elif self.state is not before:
            self._note_progress(promise_of(self.state))
        elif self.trace and self.work - self.trace[-1][0] > self.span:  # as in a rescue's scan
            self._note_progress(None)

    def _note_progress(self, promise: float | None) -> None:
        trace = self.trace
        trace.append((self.work, self.cost))
        while trace[1:] and self.work - trace[1][0] >= self.span:
            del trace[0]
        if self.work - trace[0][0] >= self.span:
            self.pace = trace[0][1] - self.cost
        ahead = self.cost - self.pace if promise is None else self.state.cost - promise
        self.forecast = min(self.cost, ahead)

    @np.errstate(all="ignore")
    def attracts(self, others: Sequence["LocalFit"]) -> Mask:
        """Which of ``others`` are so near that a Gauss-Newton step would bring them here.

        That is so where this fit's linear model gives their residuals, both to a share of the
        difference and to the size of one residual. No scale of the parameters enters.
        """
        if not others:
            return np.zeros(0, bool)
        (x, residual, jacobian), space = best_of(self.state), self.state.evaluation_log.space
        steps = space.to_search(np.array([other.x for other in others])) - x
        sizes = np.maximum(np.abs(x), np.abs(space.to_search(self.start)))
        coincide = (np.abs(steps) <= _SAME_POINT * sizes).all(axis=1)
        if jacobian is None:
            return np.asarray(coincide)
        changes = np.array([best_of(other.latest)[1] for other in others]) - residual
        predicted, noise = (jacobian @ steps.T).T, math.sqrt(self.variance)
        allowed = _NONLINEARITY * np.linalg.norm(predicted, axis=1)
        allowed = np.clip(allowed, _SAME_RESIDUALS * noise, noise)
        return np.asarray(coincide | (np.linalg.norm(changes - predicted, axis=1) <= allowed))
