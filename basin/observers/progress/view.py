"""Shows how a run is going."""

import contextlib
import math
import threading
from collections.abc import Sequence
from time import perf_counter

from basin.framework.criteria import Criterion, MaxCostEvals, MaxIter, MaxTime
from basin.framework.observer import Observer
from basin.framework.problem.problem import Problem
from basin.framework.result import Result
from basin.framework.state import State
from basin.observers.progress.display import Display, Report, choose_display

_SECONDS_A_FRAME = 0.25
#: Workers count as idle if less than this share of them is busy, over at least so many frames.
_BUSY_ENOUGH, _FRAMES_TO_JUDGE = 0.7, 8


def progress_observer(criteria: Sequence[Criterion]) -> Observer:
    """The display of a run whose budgets are among ``criteria``."""
    return ProgressView(criteria, choose_display())


class ProgressView(Observer):
    """Redraws from a thread of its own, so the clock runs on during a slow evaluation.

    That thread reads only single numbers of the run. The solver's details may be half-changed
    in the middle of a step, so they are fetched between iterations, and at most once a frame.
    """

    def __init__(self, criteria: Sequence[Criterion], display: Display) -> None:
        self._max_evals = _least([c.limit for c in criteria if isinstance(c, MaxCostEvals)])
        self._max_iter = _least([c.limit for c in criteria if isinstance(c, MaxIter)])
        self._max_time = _least([c.seconds for c in criteria if isinstance(c, MaxTime)])
        self._display = display

    def start(self, problem: Problem, state: State) -> None:
        self._problem, self._state = problem, state
        # A resumed run has done some work already, which says nothing about today's pace.
        self._origin = perf_counter() - state.elapsed
        self._first = self._last = (state.elapsed, state.counts.nfev, state.nit)
        self._sigma: float | None = None
        self._wants_details = True
        self._frames = self._busy = 0
        self._finished = threading.Event()
        self._thread = threading.Thread(target=self._redraw, name="basin-progress", daemon=True)
        self._thread.start()

    def observe(self, problem: Problem, state: State) -> None:
        self._last = (state.elapsed, state.counts.nfev, state.nit)
        if self._wants_details:
            self._wants_details = False
            self._sigma = state.details().get("sigma")

    def finish(self, result: Result) -> None:
        self._finished.set()
        self._thread.join()
        if self._state.nit > self._first[2]:
            self._wants_details = True
            self.observe(self._problem, self._state)
        with contextlib.suppress(OSError):
            self._display.close(self.report(), result.message)

    def _redraw(self) -> None:
        # A reader that has gone away, as behind `| head`, is no reason to lose the run.
        with contextlib.suppress(OSError):
            while not self._finished.wait(_SECONDS_A_FRAME):
                self._wants_details = True
                self._frames += 1
                self._busy += self._problem.evaluator.busy
                self._display.show(self.report())

    def report(self) -> Report:
        """Where the run stands now."""
        state, evaluator = self._state, self._problem.evaluator
        log = state.evaluation_log
        best = log.best
        elapsed = state.elapsed if self._finished.is_set() else perf_counter() - self._origin
        then, nfev, nit = self._last
        seconds = then - self._first[0]
        evals_a_second = (nfev - self._first[1]) / seconds if seconds > 0 else 0.0
        iters_a_second = (nit - self._first[2]) / seconds if seconds > 0 else 0.0
        end = min(
            self._max_time,
            then + (self._max_evals - nfev) / evals_a_second if evals_a_second else math.inf,
            then + (self._max_iter - nit) / iters_a_second if iters_a_second else math.inf,
        )
        running = not self._finished.is_set()
        return Report(
            best=None if best.x is None else best.cost,
            feasible=best.feasible,
            sigma=self._sigma,
            nit=state.nit,
            nfev=state.counts.nfev,
            max_evals=None if self._max_evals == math.inf else int(self._max_evals),
            rate=evals_a_second or None,
            elapsed=elapsed,
            time_left=max(0.0, end - elapsed) if running and end < math.inf else None,
            failed=len(log.failures),
            busy=evaluator.busy if running else None,
            workers=evaluator.workers,
            params=None if best.x is None else log.space.params(log.best_point(state.param)),
            wants_batch_size=self._wants_batch_size(),
        )

    def _wants_batch_size(self) -> bool:
        """Whether the workers are often idle, for want of points to fill them."""
        problem, (_, nfev, nit) = self._problem, self._last
        workers, iterations = problem.evaluator.workers, nit - self._first[2]
        if problem.batch_size >= workers or problem.in_flight or not iterations:
            return False
        is_idle = self._busy < _BUSY_ENOUGH * workers * self._frames
        return nfev - self._first[1] < _BUSY_ENOUGH * workers * iterations or (
            is_idle and self._frames >= _FRAMES_TO_JUDGE and self._busy >= self._frames
        )


def _least(limits: Sequence[float]) -> float:
    return min(limits, default=math.inf)
