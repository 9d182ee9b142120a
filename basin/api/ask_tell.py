"""The front door for callers who evaluate the points themselves."""

import math
import threading
from collections.abc import Iterator
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from basin import _checks
from basin._typing import Matrix, Vector
from basin.api.arguments import box_from_pairs, limits, refuse_unknown_options
from basin.api.methods.cma import OPTIONS, first_state, spending
from basin.framework.iteration import first_stop
from basin.framework.problem.constraints import ConstraintValues, constraints_of
from basin.framework.result import Result, result_of
from basin.framework.termination import Stop, TerminationReason
from basin.sampling.candidates import Candidates
from basin.sampling.matcher import Counter
from basin.solvers.cma import steps
from basin.solvers.cma.settings import Settings
from basin.solvers.cma.state import CmaEsState


class AskTell:
    """CMA-ES with the loop in your hands: ask for points, evaluate them, and tell their values.

    Values may be told all at once or one at a time, in any order, and for points that were never
    asked for. The object can be pickled or copied at any moment, and shared between threads.

    The arguments are those of :func:`minimize`, and ``cma_options`` those of :class:`CmaEs`. A
    spent budget makes :meth:`stop` say so. Constraint functions are called in :meth:`tell`.
    """

    def __init__(
        self,
        x0: ArrayLike,
        sigma: ArrayLike | None = None,
        *,
        seed: int | None = None,
        bounds: Any = None,
        constraints: Any = (),
        integrality: ArrayLike | None = None,
        max_evals: int | None = None,
        max_iter: int | None = None,
        max_time: float | None = None,
        target: float | None = None,
        **cma_options: Any,
    ) -> None:
        start = _checks.point("x0", x0)
        box = box_from_pairs(bounds, start)
        refuse_unknown_options("AskTell", cma_options, OPTIONS, _ARGUMENTS)
        options = spending(cma_options, max_evals, max_iter, max_time)
        self._settings = Settings(seed, integrality=integrality, **options)
        self._constraints = constraints_of(constraints, start.size)
        self._criteria = limits(max_evals, max_iter, max_time, target)
        self._max_evals = math.inf if max_evals is None else max_evals
        self._criteria += steps.default_criteria(self._settings)
        self._state = first_state(start, sigma, box)
        steps.begin(self._settings, self._state, box, self._constraints is not None)
        if not self._state.search.runs:
            raise ValueError("the bounds fix every variable, so there is nothing to ask: widen one")
        self._state.started = True
        self._counter = Counter(self._state.search)
        self._ended: Stop | None = None
        self._origin = perf_counter()
        self._lock = threading.RLock()

    @property
    def state(self) -> CmaEsState:
        """Where the search stands, to be read and not changed. Its ``param`` is the mean."""
        return self._state

    @property
    def popsize(self) -> int:
        """The number of points in the present generation."""
        return sum(run.distribution.popsize for run in self._state.search.runs)

    @property
    def result(self) -> Result:
        """The best point told so far. With ``noise``, the mean and the last median value."""
        with self._lock:
            state, noisy = self._state, self._settings.noise
            fields = steps.noisy_result(state, state.search.run.history.level) if noisy else {}
            return result_of(state, self._stop(), fields)

    def ask(self, count: int | None = None) -> Matrix:
        """New points as rows: ``count`` of them, or as much of a generation as the budget has."""
        count = None if count is None else _checks.whole_number("count", count)
        with self._lock:
            if self._state.offers:
                steps.admit_offers(self._settings, self._state, self._constraints_at)
            left = self._max_evals - self._state.ledger.counts.cost
            return self._counter.ask(self._settings, count, left if left > 0 else math.inf)

    def tell(self, X: ArrayLike, values: ArrayLike) -> None:
        """Give the value of each row of ``X``, or of the one point ``X``. NaN rejects a point.

        The search adapts whenever a generation's worth of values has arrived. Points from
        elsewhere are used too, with their steps clipped: told before an ask, they warm it up.
        """
        state, settings = self._state, self._settings
        points, costs = _rows_and_values(X, values, state.param.size)
        with self._lock:
            told = self._counter.recognise(settings, points)
            constraints = self._constraints_at(points) if self._constraints and costs.size else None
            self._record(told.evaluated(costs, constraints), constraints)
            for _ in self._counter.tell(settings, told):
                state.nit += 1
                self._ended = steps.review(settings, state, follow_mean=True)

    def inject(self, x: ArrayLike) -> None:
        """Have the point ``x``, moved inside the bounds if need be, in the next generation."""
        with self._lock:
            self._state.inject(x)

    def stop(self) -> TerminationReason | None:
        """Why the search should end, or None. It is advice: asking and telling can go on."""
        with self._lock:
            stop = self._stop()
        return stop and stop.reason

    def _stop(self) -> Stop | None:
        self._state.elapsed = perf_counter() - self._origin
        return first_stop(self._criteria, self._state) or self._ended

    def _record(self, told: Candidates, constraints: ConstraintValues | None) -> None:
        ledger, penalties = self._state.ledger, told.result_penalties()
        ledger.best.consider_batch(
            told.points, told.costs, ledger.counts.cost, constraints, 0.0, penalties
        )
        ledger.counts.cost += len(told.costs)

    def _constraints_at(self, points: Matrix) -> ConstraintValues:
        assert self._constraints is not None
        rows = [self._constraints.values(x) for x in points]
        self._state.counts.constraint += len(rows)
        return ConstraintValues(*map(np.array, zip(*rows, strict=True)))

    def __repr__(self) -> str:
        state = self._state
        return f"<AskTell: {state.counts.nfev} told, best {state.best_cost:g}, σ {state.sigma:g}>"

    def __getstate__(self) -> dict[str, Any]:
        self._state.elapsed = perf_counter() - self._origin
        return {name: part for name, part in vars(self).items() if name not in ("_lock", "_origin")}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        vars(self).update(saved)
        self._origin = perf_counter() - self._state.elapsed
        self._lock = threading.RLock()


_ARGUMENTS = ("sigma", *(AskTell.__init__.__kwdefaults__ or ()))


def _rows_and_values(X: ArrayLike, values: ArrayLike, n: int) -> tuple[Matrix, Vector]:
    values = list(values) if isinstance(values, Iterator) else values
    points, costs = _checks.numbers("X", X), _checks.numbers("values", values)
    if points.ndim < 2 and points.size == n * costs.size and (n == 1 or costs.size <= 1):
        points = points.reshape(-1, n)
    if points.ndim != 2 or points.shape[1] != n:
        raise ValueError(
            f"X must be one point of {n} variables or rows of them, but its shape is {points.shape}"
        )
    if costs.shape != points.shape[:1]:
        if costs.size != len(points) or max(costs.shape, default=1) != costs.size:
            raise ValueError(
                f"values must hold one number for each of the {len(points)} points in X, "
                f"but its shape is {costs.shape}"
            )
        costs = costs.reshape(-1)
    return points, costs
