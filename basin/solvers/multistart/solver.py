"""Runs local fits from many starts side by side, and drops those that cannot win.

In each round every fit asks for what it needs next, a step or the probes of a Jacobian, and all
of that is one batch. No decision looks at the workers or the budget, so a run is the same on any
number of workers, and a larger budget continues it.

This solver works in the user's units and on all the residuals. Each fit applies the log scales,
and leaves out the missing data, just as it would alone.
"""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.iteration import PATIENCE_FOR_A_FINITE_VALUE, first_stop, no_finite_value
from basin.framework.problem.problem import Problem
from basin.framework.random import RandomStream, seed_for
from basin.framework.solver import Solver, StoredPoints
from basin.framework.space.view import for_the_user
from basin.framework.state import State
from basin.framework.termination import Stop
from basin.sampling.concurrent import evaluate_together, residual_in, residuals_at
from basin.sampling.replay import Replayed
from basin.solvers.least_squares.fit_solver import FitSolver
from basin.solvers.multistart import race
from basin.solvers.multistart.local_fit import LocalFit
from basin.solvers.multistart.minima import minima_of
from basin.solvers.multistart.revival import revived

#: Rejected starts are replaced until there have been so many for each that was asked for.
_MOST_TRIES = 50
#: An end within this factor of the best cost is as good, as one with two peaks exchanged is.
_AS_GOOD = 1 + 1e-6


class MultistartState(State):
    """The fits of a :class:`Multistart`. ``param`` and ``cost`` are the best of theirs.

    Attributes:
        fits: One for each start, but for those that were rejected.
        rejected: How many those are.
    """

    def __init__(self, param: Vector) -> None:
        super().__init__(param)
        self.fits: list[LocalFit] = []
        self.rejected = 0
        self.random: Any = None

    @property
    def ranked(self) -> list[LocalFit]:
        """The fits from best to worst. Of equals, one that has converged comes first."""
        return sorted(self.fits, key=lambda fit: (fit.cost, bool(fit.joined), not fit.succeeded))

    @property
    def running(self) -> list[LocalFit]:
        """The fits that have not ended, from best to worst."""
        return [fit for fit in self.ranked if fit.stop is None]

    def details(self) -> dict[str, Any]:
        best = self.ranked[0].state.details() if self.fits else {}
        return best | {"running": len(self.running)}


class Multistart(Solver[MultistartState]):
    """An iteration ends when the best of the fits that are going on has ended one.

    Args:
        local: What each fit runs.
        state_at: Gives the state of a fit from a start.
        draw: Gives so many starts, from a random stream.
        count: How many starts there are.
        has_guess: Whether the state's first point is one of them.
        omits_nan: Whether the residuals that are NaN at all the first starts are left out.
    """

    needs = ("residual",)
    state_type = MultistartState
    handles_bounds = True

    def __init__(
        self,
        local: Replayed,
        state_at: Callable[[Vector], State],
        draw: Callable[[RandomStream, int], Matrix],
        count: int,
        *,
        has_guess: bool,
        omits_nan: bool,
        seed: int | None,
    ) -> None:
        self.local, self.state_at, self.draw, self.count = local, state_at, draw, count
        self.has_guess, self.omits_nan, self.seed = has_guess, omits_nan, seed
        self.loss = cast(FitSolver, local.solver).loss

    def init(self, problem: Problem, state: MultistartState) -> Stop | None:
        state.seed = seed_for(self.seed, state.seed)
        state.random = RandomStream(state.seed)
        guess = [state.param] * self.has_guess
        self._begin(problem, state, [*guess, *self.draw(state.random, self.count - len(guess))])
        return None

    def next_iter(self, problem: Problem, state: MultistartState) -> Stop | None:
        while state.running:
            fits = race.going_on(state.ranked, self.count, problem.batch_size)
            first, before = fits[0], fits[0].state.nit
            self._round(problem, state, fits)
            self._replace_rejected(problem, state)
            if state.fits:
                race.drop_hopeless(state.ranked)
                for fit in race.to_revive(state.ranked, self.count):
                    self._revive(problem, state, fit)
                race.drop_waiting(state.ranked, self.count)
            if stop := first_stop((), state):
                return stop
            if state.running and first.state.nit > before:
                return None
        return self._verdict(state)

    def finish(self, problem: Problem, state: MultistartState, stop: Stop) -> None:
        """Let the best fit end its iteration, which gives the Jacobian for its errors."""
        for best in state.ranked[:1]:
            while best.stop is None and best.cost < best.state.best_cost:
                self._round(problem, state, [best])

    def result_fields(self, state: MultistartState) -> dict[str, Any]:
        ranked = [fit for fit in state.ranked if fit.cost < math.inf]
        if not ranked:
            return {"minima": []}
        best = ranked[0]
        local, space = copy.deepcopy(best.latest), best.latest.evaluation_log.space
        fields = space.in_users_units(self.local.solver.result_fields(local), local.best_param)
        local.evaluation_log.counts, local.elapsed = copy.copy(state.counts), state.elapsed
        whole = {"minima": minima_of(ranked), "state": for_the_user(local)}
        return fields | {"x": best.x.copy(), "fun": best.cost} | whole

    def _attach(self, problem: Problem, state: MultistartState) -> None:
        # A checkpoint stores a cost with each evaluation.
        def cost_of(residual: Vector) -> float:
            kept = state.evaluation_log.kept
            if kept is None and self.omits_nan:
                kept = ~np.isnan(residual)
            is_usable = kept is not None and kept.size == residual.size and kept.any()
            return float(self.loss.cost(residual[kept] if is_usable else residual))

        problem.counter.cost_of_residual = cost_of
        if state.cost < math.inf:  # a resumed run knows how many residuals there are
            kept = state.evaluation_log.kept
            rows = state.ranked[0].latest.residual if kept is None else kept
            problem.counter.residual_size = rows.size

    def _catch_up(self, problem: Problem, state: MultistartState, stored: StoredPoints) -> bool:
        """Go on, with a further start at the stored best point if no fit has done as well."""
        best = problem.log.best
        if best.x is not None and all(best.cost < fit.cost for fit in state.fits):
            self._begin(problem, state, [best.x.copy()])
        return True

    def _begin(
        self,
        problem: Problem,
        state: MultistartState,
        starts: list[Vector],
        parent: LocalFit | None = None,
    ) -> None:
        fits = [LocalFit(self.state_at(start), start, parent) for start in starts]
        state.fits += fits
        local = self._sharing(problem, len(state.running))
        for fit in fits:
            fit.advance(local)

    def _sharing(self, problem: Problem, count: int) -> Replayed:
        """What each of ``count`` fits runs, with its share of the caller's batch size."""
        return self.local._replace(batch_size=max(1, problem.batch_size // max(count, 1)))

    def _round(self, problem: Problem, state: MultistartState, fits: list[LocalFit]) -> None:
        """Evaluate what the ``fits`` ask for. They get what there is, even if the run ends."""
        answers: dict[int, list[Any]] = {}
        requests = [fit.request for fit in fits if fit.request is not None]
        try:
            evaluate_together(problem, requests, answers)
        finally:
            log, local = problem.log, self._sharing(problem, len(fits))
            self._check_residuals(problem, [(requests[i].task, answers[i]) for i in answers])
            for index in sorted(answers):
                fits[index].state.evaluation_log.kept = log.kept
                fits[index].tell(local, answers[index])
            best = state.ranked[0]
            if best.cost < math.inf and best.cost <= log.best.cost:
                found_at = log.counts.nfev if best.cost < log.best.cost else log.best.nfev
                log.best.keep(best.x, best.cost, found_at)
                state.param, state.cost = best.x.copy(), best.cost

    def _check_residuals(self, problem: Problem, told: list[tuple[str, list[Any]]]) -> None:
        """Refuse residuals that differ in number, and find those that stand for missing data."""
        residuals = [
            residual_in(problem, value)
            for task, values in told
            for value in values
            if "residual" in task and value is not None
        ]
        if self.omits_nan and problem.log.kept is None:
            # At one start alone, a NaN could be the model's own.
            known = [~np.isnan(each) for each in residuals if np.isfinite(each).any()]
            problem.log.kept = np.any(known, axis=0) if known else None

    def _replace_rejected(self, problem: Problem, state: MultistartState) -> None:
        usable = [fit for fit in state.fits if fit.stop is None or fit.cost < math.inf]
        missing = sum(fit.parent is None and fit not in usable for fit in state.fits)
        state.fits, state.rejected = usable, state.rejected + missing
        if missing and state.rejected < max(_MOST_TRIES * self.count, PATIENCE_FOR_A_FINITE_VALUE):
            self._begin(problem, state, list(self.draw(state.random, missing)))

    def _revive(self, problem: Problem, state: MultistartState, fit: LocalFit) -> None:
        draw = functools.partial(self.draw, state.random)
        evaluate = functools.partial(residuals_at, problem, kept=problem.log.kept)
        self._begin(problem, state, revived(fit, problem.box, self.loss, draw, evaluate), fit)
        fit.was_revived = True

    def _verdict(self, state: MultistartState) -> Stop:
        """The best fit's stop, with the evidence that there is no better minimum."""
        if not state.fits:
            return no_finite_value(state.evaluation_log)
        ranked = state.ranked
        best, minima = ranked[0], minima_of(ranked)
        assert best.stop is not None
        count = sum(minimum.count for minimum in minima)
        note = f"{minima[0].count} of {count} starts led there"
        if twins := sum(each.count for each in minima[1:] if each.fun <= _AS_GOOD * best.cost):
            note += f", and {twins} to other points that fit as well"
        if count < self.count:
            note += f"; the model was rejected at {state.rejected} more"
        return Stop(best.stop.reason, f"{best.stop.message}; {note}")
