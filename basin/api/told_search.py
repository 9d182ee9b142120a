"""The third caller of a sampler, beside the two drivers: one that is told the values."""

import math
from typing import Any

import numpy as np

from basin import _checks
from basin._typing import Matrix, Vector
from basin.api.arguments import limits
from basin.api.methods.choice import Choice
from basin.api.run import RunOptions, criteria_of
from basin.evaluation.choice import EvaluationSettings
from basin.evaluation.values import ReturnValueError
from basin.framework.criteria import MaxTime
from basin.framework.executor import Loop
from basin.framework.iteration import first_stop
from basin.framework.problem.constraints import ConstraintValues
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
    """

    def __init__(self, choice: Choice, problem: Any, seed: int | None, run: RunOptions) -> None:
        self._arguments = choice, problem, seed_for(seed), run
        self.matcher = PointMatcher()
        self.state = self._build()
        self.solver.begin(self.problem, self.state)
        if self.state.sampler is None:
            raise ValueError("the bounds fix every variable, so there is nothing to ask: widen one")
        self.state.started = True
        self.attach()

    def _build(self) -> SamplerState:
        """Make the solver and the problem, which hold functions, and return a new state."""
        choice, problem, seed, run = self._arguments
        setup = choice.build(problem, seed, run)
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
            self.problem = Loop(problem, solver, state, settings=here).problem
        self.solver: SamplingSolver[Any] = solver
        self._max_evals = math.inf if run.max_evals is None else run.max_evals
        return state

    def attach(self) -> None:
        """Get the problem and the solver ready for the state, which may be a stored one."""
        self.problem.resume_from(self.state.evaluation_log)
        self.solver._attach(self.problem, self.state)

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("_arguments", "state", "matcher")}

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
        return self.matcher.ask(solver, state, count, left if left > 0 else math.inf)

    def receive(self, points: Matrix, costs: Vector, constraints: Matrix | None) -> Told:
        """Count the points, or else refuse them all. :meth:`pass_on` is to follow."""
        if (scale := self._arguments[0].variables.space.log_scale) is not None:
            is_valid = (points > 0) | ~np.isin(np.arange(scale.n), scale.columns)
            _checks.every("X", points, is_valid, "above 0, since it has a log scale")
        told = self.matcher.recognise(self.solver, self.state, points)
        values = self._constraint_values(points, constraints)
        self._count(told.evaluated(costs, values), points, values)
        self.matcher.receive(self.solver, self.state, told, points)
        return Told(points, costs, values)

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
                f"method {self._arguments[0].name!r} takes no points to try: evaluate the point "
                "and tell its value"
            )
        for_the_user(self.state).inject(x)

    def _constraint_values(self, points: Matrix, told: Matrix | None) -> ConstraintValues | None:
        constraints = self.problem.constraints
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
        counter, tasks = self.problem.counter, self.problem.tasks
        before = counter.budget.count(tasks["cost" if values is None else "constrained"], len(told))
        costs = told.costs if told.probes is None else np.where(told.probes, np.nan, told.costs)
        counter.consider(told.points, costs, values, told.result_penalties(), before)
        best = counter.log.best
        if counter.log_scale is not None and best.nfev > before:
            best.given = points[best.nfev - before - 1].copy()
