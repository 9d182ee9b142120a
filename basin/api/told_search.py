"""The third caller of a sampler, beside the two drivers: one that is told the values."""

import contextlib
import math
from typing import Any

import numpy as np

from basin import _checks
from basin._typing import Matrix, Vector
from basin.api.arguments import limits
from basin.api.methods.choice import Choice
from basin.api.returned_constraints import with_returned_constraints
from basin.api.run import RunOptions, criteria_of
from basin.evaluation.choice import EvaluationSettings
from basin.evaluation.outputs import CheckedOutputs
from basin.evaluation.values import ReturnValueError
from basin.framework.criteria import MaxTime
from basin.framework.executor import Loop
from basin.framework.iteration import first_stop
from basin.framework.problem.constraints import ConstraintValues
from basin.framework.problem.returned import (
    Sizes,
    first_sizes,
    is_misfit,
    misfit_error,
    with_returned,
)
from basin.framework.problem.tasks import stack_constraints
from basin.framework.random import seed_for
from basin.framework.result import Result, result_of
from basin.framework.space.space import Space
from basin.framework.space.view import for_the_user
from basin.framework.state import State
from basin.framework.termination import Stop
from basin.sampling.candidates import Candidates
from basin.sampling.from_solver import Replayed, ReplayingSolver
from basin.sampling.matcher import PointMatcher, Told
from basin.sampling.solver import SamplingSolver
from basin.sampling.state import SamplerState


class ToldSearch:
    """What is behind :class:`AskTell`, once the arguments are checked.

    A method that is no sampler is made one, and then has a state of its own inside ``state``.

    Args:
        method: The caller's argument, which is None if ``choice`` is a default.
        sizes: How many constraints come with each value, if some are known to.
    """

    def __init__(
        self,
        choice: Choice,
        problem: Any,
        seed: int | None,
        run: RunOptions,
        method: str | None,
        sizes: Sizes | None = None,
    ) -> None:
        self.choice = choice if sizes is None else with_returned_constraints(choice, method)
        self._arguments = problem, seed_for(seed), run, method, sizes
        self.matcher = PointMatcher()
        self.state = self._build()
        self.solver.begin(self.problem, self.state)
        if self.state.sampler is None:
            raise ValueError("the bounds fix every variable, so there is nothing to ask: widen one")
        self.state.started = True
        self.attach()

    def _build(self) -> SamplerState:
        """Make the solver and the problem, which hold functions, and return a new state."""
        choice, (problem, seed, run, _, sizes) = self.choice, self._arguments
        setup = choice.build(problem, seed, run)
        setup.state.evaluation_log.output_sizes = sizes
        solver, state, self._criteria = setup.solver, setup.state, criteria_of(setup, run)
        here = EvaluationSettings(n_jobs=1, batch_size=run.batch_size)
        self.problem = Loop(setup.problem, solver, state, self._criteria, (), here).problem
        if isinstance(solver, SamplingSolver) and isinstance(state, SamplerState):
            solver.evaluate_mean = False
        else:
            # The solver keeps to its own limits, but knows neither the clock nor all that is told.
            own = [test for test in self._criteria if not isinstance(test, MaxTime)]
            self._criteria = limits(run.max_evals, None, run.max_time, None)
            replayed = Replayed(setup.problem, solver, own, self.problem.batch_size)
            solver = ReplayingSolver(replayed, state)
            state, space = SamplerState(choice.variables.x0), choice.variables.space
            state.evaluation_log.space = Space(space.names, space.by_name, space.integer)
            state.evaluation_log.output_sizes = sizes
            self.problem = Loop(problem, solver, state, settings=here).problem
        self.solver: SamplingSolver[Any] = solver
        self._max_evals = math.inf if run.max_evals is None else run.max_evals
        return state

    def attach(self) -> None:
        """Get the problem and the solver ready for the state, which may be a stored one."""
        self.problem.resume_from(self.state.evaluation_log)
        self.solver._attach(self.problem, self.state)

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("choice", "_arguments", "state", "matcher")}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        vars(self).update(saved)
        self._build()
        self.attach()

    def method_state(self) -> State:
        """The state of the method itself."""
        is_replayed = isinstance(self.solver, ReplayingSolver)
        return self.state.sampler.core.latest_state if is_replayed else self.state

    def popsize(self) -> int:
        return self.matcher.popsize(self.solver, self.state)

    def pending(self) -> Matrix:
        return self.matcher.pending(self.state)

    def stop(self) -> Stop | None:
        solver, state = self.solver, self.state
        if isinstance(solver, ReplayingSolver):  # its own criteria have had their turn
            return solver.verdict(state) or first_stop(self._criteria, state)
        own = state.sampler.stop(solver) if solver.many_runs else None
        return first_stop(self._criteria, state) or own

    def result(self) -> Result:
        fields = self.solver.result_fields(self.state)
        return result_of(self.state, self.stop(), fields, self.problem.batch_size)

    def ask(self, count: int | None) -> Matrix:
        solver, state = self.solver, self.state
        self.matcher.split_whole(state)
        self.pass_on()
        solver.before_asking(self.problem, state)
        left = self._max_evals - state.evaluation_log.counts.cost
        points = self.matcher.ask(solver, state, count, left if left > 0 else math.inf)
        self._note("ask", count)
        return points

    def receive(
        self,
        points: Matrix,
        costs: Vector,
        constraints: Matrix | None,
        outputs: dict[int, CheckedOutputs],
    ) -> Told:
        """Count the points, or else refuse them all. :meth:`pass_on` is to follow."""
        log = self.state.evaluation_log
        sizes = log.output_sizes or first_sizes(costs, outputs)
        if sizes is not None and (outputs or any(sizes)):
            self._refuse_misfits(points, costs, outputs, sizes)
            if any(sizes) and not log.returns_constraints:
                search = self._begun_again(sizes)
                received = search.receive(points, costs, constraints, outputs)
                vars(self).update(vars(search))
                return received
        if (scale := self.choice.variables.space.log_scale) is not None:
            is_valid = (points > 0) | ~np.isin(np.arange(scale.n), scale.columns)
            _checks.every("X", points, is_valid, "above 0, since it has a log scale")
        told = self.matcher.recognise(self.solver, self.state, points)
        values = declared = self._constraint_values(points, constraints)
        if sizes is not None and any(sizes):
            values = with_returned(declared, outputs, sizes, len(points))
        if outputs:
            infos = {row: outputs[row].info for row in outputs}
            log.keep_infos(points, costs, infos, False if told.probes is None else told.probes)
        self._count(told.evaluated(costs, values), points, values)
        self.matcher.receive(self.solver, self.state, told, points)
        if log.output_sizes is None:
            log.output_sizes = sizes
            self._note("tell", points, costs, constraints)
        return Told(points, costs, declared, outputs)

    def pass_on(self) -> None:
        """Tell the sampler what is due. It may call the user's functions, which may raise."""
        solver, state, matcher = self.solver, self.state, self.matcher
        while matcher.due:
            if state.sampler.tell(solver, matcher.due.pop(0)):
                state.nit += 1
                state.follow_centre()
                if matcher.out and not solver.needs_exact_points:
                    matcher.forget_old_points(state)
        if isinstance(solver, ReplayingSolver):
            solver.take_best(state)

    def inject(self, x: Any) -> None:
        if self.solver.needs_exact_points:
            raise ValueError(
                f"method {self.choice.name!r} takes no points to try: evaluate the point "
                "and tell its value"
            )
        for_the_user(self.state).inject(x)
        self._note("inject", np.array(x, float))

    def _note(self, *call: Any) -> None:
        """Keep a call for as long as it may have to be made again."""
        if self.state.evaluation_log.output_sizes is None:
            self.matcher.first_calls = [*self.matcher.first_calls, call]
        elif self.matcher.first_calls:
            self.matcher.first_calls = ()

    def _reject(self, points: Matrix, costs: Vector, constraints: Matrix | None) -> None:
        self.receive(points, costs, constraints, {})
        self.pass_on()

    def _begun_again(self, sizes: Sizes) -> "ToldSearch":
        """A search that knew of the objective's constraints from its start, and stands here."""
        arguments, pending = (self.choice, *self._arguments[:-1], sizes), self.pending()
        search = ToldSearch(*arguments)
        calls: dict[str, Any] = {"ask": search.ask, "inject": search.inject, "tell": search._reject}
        with contextlib.suppress(ValueError):
            for name, *given in self.matcher.first_calls:
                calls[name](*given)
            if np.array_equal(search.pending(), pending):
                search.state.elapsed = self.state.elapsed
                return search
        # It would have asked for other points, so it takes these as points from elsewhere.
        search = ToldSearch(*arguments)
        search.state.elapsed, search.state.counts.cost = self.state.elapsed, self.state.counts.cost
        search.matcher.expect(search.solver, search.state, pending)
        return search

    def _refuse_misfits(
        self, points: Matrix, costs: Vector, outputs: dict[int, CheckedOutputs], sizes: Sizes
    ) -> None:
        for row, cost in enumerate(costs.tolist()):
            if is_misfit(cost, outputs.get(row), sizes):
                names = self.choice.variables.space.names
                raise misfit_error(outputs.get(row), sizes, points[row], names)

    def _constraint_values(self, points: Matrix, told: Matrix | None) -> ConstraintValues | None:
        constraints = self.problem._declared
        if constraints is None or not len(points):
            return None
        rows = [None] * len(points) if told is None else told
        values = stack_constraints(list(map(constraints.values, points, rows)))
        sizes = self.matcher.constraint_sizes or [part.shape[1] for part in values]
        if sizes != [part.shape[1] for part in values]:
            raise ReturnValueError(
                "the number of constraint values changed between points: give each point as many "
                "as the first"
            )
        self.matcher.constraint_sizes = sizes
        return values

    def _count(self, told: Candidates, points: Matrix, values: ConstraintValues | None) -> None:
        counter = self.problem.counter
        before = counter.budget.count(self.problem._candidate_task, len(told))
        costs = told.costs if told.probes is None else np.where(told.probes, np.nan, told.costs)
        counter.consider(told.points, costs, values, told.result_penalties(), before)
        best = counter.log.best
        if counter.log_scale is not None and best.nfev > before:
            best.given = points[best.nfev - before - 1].copy()
