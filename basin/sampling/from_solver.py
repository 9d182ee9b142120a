"""Makes a sampler of any solver, whose costs are told and whose step is replayed."""

import copy
from typing import Any

import numpy as np

from basin._typing import Matrix, Vector
from basin.evaluation.batch import Task
from basin.evaluation.outputs import CheckedOutputs
from basin.evaluation.serial import SerialEvaluator
from basin.framework.problem.constraints import ConstraintValues
from basin.framework.problem.problem import Problem
from basin.framework.problem.returned import NO_CONSTRAINTS, without_returned
from basin.framework.solver import StoredPoints
from basin.framework.space.view import for_the_user
from basin.framework.state import State
from basin.framework.termination import Stop, TerminationReason
from basin.sampling.candidates import Candidates, no_candidates
from basin.sampling.replay import AnswerTable, UnknownPointsError, attempt_step, problem_of
from basin.sampling.replay import Replayed as Replayed
from basin.sampling.run import Run
from basin.sampling.sampler import Sampler, Start
from basin.sampling.solver import SamplingSolver
from basin.sampling.state import SamplerState
from basin.sampling.stopping import RunHistory


class SolverSampler(Sampler):
    """Asks for the points that a solver evaluates from ``state``, in the user's units.

    The problem's cost is never called. Its other functions, such as a gradient, are.

    Attributes:
        state: The solver's, as of its last whole iteration.
        answers: The points that have been told since then, each with its cost and constraints.
        computed: What the problem's own functions have returned since then, by call.
        best: The best point of the latest attempt, which may be ahead of ``state``.
        unvisited: The best point from elsewhere that came too late to be the start.
        ending: Once the solver has stopped, its last state and the reason.
    """

    def __init__(self, state: State) -> None:
        self.state = state
        self.history = RunHistory(state.param.size, 1)
        self.answers: list[tuple[bytes, float, Any]] = []
        self.computed: dict[tuple[str, bytes], Any] = {}
        self.wanted: Candidates | None = None
        self.best = state.evaluation_log.best
        self.unvisited: Vector | None = None
        self.ending: tuple[State, Stop] | None = None

    @property
    def latest_state(self) -> State:
        """The solver's state, or its last one if it has stopped."""
        return self.state if self.ending is None else self.ending[0]

    def replayed_for(self, solver: Any) -> Replayed:
        """The problem, the solver and the criteria that it runs."""
        return solver.replayed

    def state_for_attempt(self) -> State:
        """A state that an attempt may leave half changed."""
        return copy.deepcopy(self.state)

    def ask(self, solver: Any, count: int | None = None) -> Candidates:
        if self.wanted is None:
            self._advance(self.replayed_for(solver))
        if count is not None or self.wanted is None:
            return no_candidates(self.state.param.size)
        return self.wanted

    def tell(self, solver: Any, told: Candidates) -> bool:
        for row, x in enumerate(told.internal):
            self.answers.append((x.tobytes(), *self._outcome(told, row)))
        self.wanted = None
        return self._advance(self.replayed_for(solver))

    def stop(self, solver: Any) -> Stop | None:
        return self.ending and self.ending[1]

    def centre(self) -> tuple[Vector, float]:
        state = self.latest_state
        return state.evaluation_log.space.to_user(state.param), state.cost

    def inject(self, solver: Any, candidates: Candidates) -> None:
        """Let an evaluated point compete for the best. If none has been asked for, start there."""
        state, log = self.state, self.state.evaluation_log
        for row, x in enumerate(log.space.to_search(candidates.points)):
            if not np.isfinite(x).all():
                continue
            values = candidates.constraints and ConstraintValues(
                *(part[np.newaxis] for part in candidates.constraints[row])
            )
            before, costs = log.best.x, candidates.costs[row : row + 1]
            log.best.consider_batch(x[np.newaxis], costs, log.best.nfev - 1, values or None)
            if log.best.x is before:
                continue
            log.best.given = candidates.points[row].copy()
            if self.wanted is None and not state.started:
                state.param = x.copy()
                self.answers = [(log.space.to_user(x).tobytes(), *self._outcome(candidates, row))]
            else:
                self.unvisited = candidates.points[row].copy()

    def catch_up(self, solver: Any, stored: StoredPoints, best: Candidates) -> None:
        """Start at the best point, with the stored values as answers if they are all there is."""
        self.inject(solver, best)
        self.state.nit += stored.iterations_ahead
        if best.constraints is None:
            pairs = zip(stored.points, stored.costs.tolist(), strict=True)
            self.answers += [(x.tobytes(), cost, None) for x, cost in pairs]

    def _outcome(self, told: Candidates, row: int) -> tuple[float, Any]:
        return told.costs.item(row), told.constraints and told.constraints[row]

    def _advance(self, replayed: Replayed) -> bool:
        """Make iterations until one needs a new point. Say whether any was completed."""
        advanced = False
        while self.ending is None:
            state = self.state_for_attempt()
            self.best = state.evaluation_log.best
            problem = problem_of(replayed, state)
            try:
                stop = attempt_step(replayed, problem, state, _Table(self, problem))
            except UnknownPointsError as unknown:
                points = unknown.request.points
                self.wanted = Candidates(points, points)
                self.wanted.probes = np.full(len(points), unknown.probe)
                break
            advanced = True
            self.history.add_generation(np.array([state.cost]), 1.0)
            if stop is None:
                self.state, self.answers, self.computed = state, [], {}
            else:  # the step is kept open, since a resumed run may have a larger budget
                self.ending = state, stop
        return advanced


def never_called(x: Any) -> float:
    """The cost of a problem whose values are told."""
    raise AssertionError("the values of this problem come from the caller")


class SolverRun(Run):
    """A solver's run. Until a point has been handed out, one from elsewhere may be its start."""

    def tell(self, solver: Any, told: Candidates) -> bool:
        if not (self.batches or self.handed_out):
            self.batch = self.core.wanted = None
        return super().tell(solver, told)


class ReplayingSolver(SamplingSolver[SamplerState]):
    """Any solver, in the form that a caller of samplers takes. It starts from ``state``."""

    needs_exact_points = True

    def __init__(self, replayed: Replayed, state: State) -> None:
        super().__init__(popsize=2)
        self.replayed, self._first_state, self.many_runs = replayed, state, True

    def outermost_sampler(self, first: Start, seed: int) -> Sampler:
        return SolverRun(SolverSampler(self._first_state))

    def from_elsewhere(self, state: SamplerState, points: Matrix) -> Candidates:
        candidates = Candidates(points, points)
        candidates.origins = [None] * len(points)
        return candidates

    def take_best(self, state: SamplerState) -> None:
        """Let the solver's best point compete in ``state``. Only it knows which were probes."""
        sampler, log = state.sampler.core, state.evaluation_log
        if (best := sampler.best).x is not None:
            x = sampler.state.evaluation_log.space.to_user(best.x)
            log.consider_known(x if best.given is None else best.given, best.cost, best.violation)

    def verdict(self, state: SamplerState) -> Stop | None:
        """The solver's stop. Its convergence says nothing of a better point from elsewhere."""
        sampler, best = state.sampler.core, state.evaluation_log.best.x
        stop = sampler.stop(self)
        if (
            stop is None
            or not stop.reason.is_success
            or stop.reason is TerminationReason.TARGET_COST
        ):
            return stop
        if sampler.unvisited is None or (best != sampler.unvisited).any():
            return stop
        return Stop(
            TerminationReason.NO_IMPROVEMENT,
            "the method converged to a worse point than one that was told from elsewhere: start a "
            "new search at x",
        )

    def result_fields(self, state: SamplerState) -> dict[str, Any]:
        inner = state.sampler.core.latest_state
        log, best = inner.evaluation_log, inner.best_param
        fields = {"nit": inner.nit, "njev": log.counts.njev, "nhev": log.counts.hessian}
        told_best = state.evaluation_log.best.x
        if inner.started and told_best is not None and (told_best == log.best_point(best)).all():
            fields |= log.space.in_users_units(self.replayed.solver.result_fields(inner), best)
        return fields | {"seed": inner.seed, "state": for_the_user(inner)}

    def _attach(self, problem: Problem, state: SamplerState) -> None:
        sampler = state.sampler.core
        if sampler.ending is not None:  # the criteria may have changed
            sampler.ending = state.sampler.batch = None
            sampler.ask(self)


class _Table(AnswerTable):
    """Answers calls of the cost from what has been told, and makes each other call once."""

    def __init__(self, sampler: SolverSampler, problem: Problem) -> None:
        super().__init__([(x, (cost, values)) for x, cost, values in sampler.answers])
        self._computed = sampler.computed
        self._is_constrained = problem.constraints is not None
        self._constraints_are_told = bool(problem.constraints and problem.constraints.told)
        self._sizes = problem.log.output_sizes or NO_CONSTRAINTS
        self._constraints = {x: values for x, _, values in sampler.answers}

    def evaluate_one(self, task: Task, x: Vector) -> Any:
        key = x.tobytes()
        if task.name in ("cost", "constrained"):
            cost, values = self._take(key, task, x, self._is_constrained)
            if any(self._sizes):
                values, returned = without_returned(values, self._sizes)
            value = cost if task.scalar else (cost, ConstraintValues(*values))
            return CheckedOutputs(value, *returned, None) if any(self._sizes) else value
        if task.name == "constraints" and self._constraints_are_told:
            if key not in self._constraints:
                raise UnknownPointsError(task, x[np.newaxis].copy())
            return without_returned(self._constraints[key], self._sizes)[0]
        if (task.name, key) not in self._computed:
            self._computed[task.name, key] = SerialEvaluator.evaluate_one(self, task, x)
        return copy.deepcopy(self._computed[task.name, key])
