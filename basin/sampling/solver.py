"""A sampler as a solver, with the options that every sampler has."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from basin import _checks
from basin._core.linalg.elementary import log
from basin._typing import Matrix, Vector
from basin.framework.criteria import Criterion
from basin.framework.problem.problem import Problem
from basin.framework.random import RandomStream, seed_for
from basin.framework.solver import Solver, StoredPoints
from basin.framework.space.domain import Domain, integer_mask
from basin.framework.space.lattice import Lattice
from basin.framework.space.subspace import within_equalities
from basin.framework.termination import ALL_FIXED, Stop
from basin.sampling.candidates import Candidates, candidates_at
from basin.sampling.drivers import drive_asynchronously, drive_in_batches, evaluate
from basin.sampling.neighbours import NeighbourCheck
from basin.sampling.remembering import KnownPoints, Remembering
from basin.sampling.restarts import Restarts, another_start
from basin.sampling.rules import rules_of
from basin.sampling.run import Run
from basin.sampling.sampler import Sampler, Start, core_of, whole_rounds
from basin.sampling.schedule import STRATEGIES
from basin.sampling.state import SamplerState

SamplerStateT = TypeVar("SamplerStateT", bound=SamplerState)
#: With more variables, the dense basis of their linear equalities would take too long.
_MOST_IN_A_SUBSPACE = 1000


def default_popsize(n: int) -> int:
    """The usual population for ``n`` variables: (48) in Hansen's tutorial on CMA-ES."""
    return 4 + int(3 * log(n))


def with_integers(sampler: Sampler, start: Start) -> Sampler:
    """The sampler of the run that has this ``start``, with what integers need around it."""
    if start.lattice is None:
        return sampler
    if core_of(sampler).incumbent is not None:
        sampler = NeighbourCheck(sampler, start.lattice)
    return sampler if start.known is None else Remembering(sampler, start.known)


class SamplerStop(Criterion):
    """Stop when the state's only run says so. Several runs are tested by their restarts."""

    needs = ("sampler",)

    def __init__(self, solver: "SamplingSolver[Any]") -> None:
        self._solver = solver

    def check(self, state: Any) -> Stop | None:
        sampler = state.sampler
        if sampler is None:
            return None
        solver = self._solver
        if solver.integrality is None and sampler.core.stop(solver) is None:
            return None  # which nothing around the core overrules
        return sampler.leader.stop(solver)


class SamplingSolver(Solver[SamplerStateT]):
    """Evaluates what a sampler asks for. A subclass writes :meth:`new_sampler`.

    The arguments are those of :class:`CmaEs`.
    """

    state_type: type[SamplerState] = SamplerState
    handles_bounds = True
    handles_constraints = True
    #: Whether the centre is evaluated with each generation.
    evaluate_mean = False
    #: Whether its samplers can use no other points than those that they ask for.
    needs_exact_points = False
    #: Whether a point may have another value each time that it is evaluated.
    expects_noise = False
    least_popsize = 2

    def __init__(
        self,
        seed: int | None = None,
        *,
        integrality: ArrayLike | None = None,
        popsize: int | None = None,
        restarts: str | None = None,
        max_restarts: float | None = None,
        populations: int = 1,
        boundary: str | None = None,
        asynchronous: bool = False,
        feasible: Callable[[Vector], Any] | None = None,
        repair: Callable[[Vector], Any] | None = None,
        penalty: Callable[[Vector], Any] | None = None,
        max_resamples: int = 3,
        tol_x: float = 1e-12,
        tol_fun: float = 1e-12,
    ) -> None:
        self.seed = None if seed is None else _checks.whole_number("seed", seed)
        self.integrality = integrality
        if popsize is not None:
            popsize = _checks.whole_number("popsize", popsize, self.least_popsize)
        self.popsize = popsize
        self.restarts = _checks.choice("restarts", restarts, (None, *STRATEGIES))
        self.max_restarts = _max_restarts(max_restarts, self.restarts)
        self.populations = _checks.whole_number("populations", populations, 1)
        boundary = "transform" if boundary is None else boundary
        self.boundary = _checks.choice("boundary", boundary, ("transform", "clip", "mirror"))
        self._needs_bounds = self.boundary != "transform"
        self.asynchronous = _checks.flag("asynchronous", asynchronous)
        self.rules = rules_of(feasible, repair, penalty, max_resamples)
        # Whether a run's success is tested before it is claimed.
        self.examines_ends = self.rules is None
        self.tol_x = _checks.tolerance("tol_x", tol_x)
        self.tol_fun = _checks.tolerance("tol_fun", tol_fun)
        # Whether the sampler's own stop ends the run, and not a criterion that may be replaced.
        self.many_runs = self.restarts is not None or self.populations > 1

    def new_sampler(self, start: Start) -> Sampler:
        """The sampler of one run."""
        raise NotImplementedError

    def default_popsize(self, n: int) -> int:
        """The population for ``n`` searched variables, if none is given."""
        return default_popsize(n)

    def sampler_of_run(self, start: Start) -> Sampler:
        """That sampler, with what integers need around it."""
        return with_integers(self.new_sampler(start), start)

    def check_size(self, n: int, popsize: int, constrained: bool) -> None:
        """Refuse ``n`` searched variables, or constraints, that the sampler cannot work with."""
        what = f"a batch of {self.populations * popsize} points of {n} variables"
        doubles = 6 * popsize * (n + 8) * self.populations
        _checks.fits_in_memory(what, doubles, "choose a smaller popsize or fewer populations")

    def validate(self, problem: Problem, state: SamplerStateT) -> None:
        super().validate(problem, state)
        constrained, start = problem.constraints is not None, state.start
        if start is None or not state.started:
            if problem.box is None and self._needs_bounds:
                raise ValueError(
                    f"boundary={self.boundary!r} needs bounds: give them, or leave it out"
                )
            n = state.param.size
            if problem.box is not None or self.integrality is not None:
                n = self._domain(problem, state).n
            if n:
                self.check_size(n, self._first_popsize(problem, n), constrained)
        elif start.constrained != constrained or not start.domain.is_for(problem.box):
            raise ValueError(
                f"this {type(state).__name__} has run with other bounds or constraints: start a "
                "new one at its best_param"
            )

    def default_criteria(self) -> list[Criterion]:
        return [] if self.many_runs else [SamplerStop(self)]

    def init(self, problem: Problem, state: SamplerStateT) -> Stop | None:
        self.begin(problem, state)
        if state.sampler is None:
            state.cost = evaluate(problem, self.centre(state)).costs.item()
            return ALL_FIXED
        return self.next_iter(problem, state) if self.evaluate_mean else None

    def next_iter(self, problem: Problem, state: SamplerStateT) -> Stop | None:
        if state.sampler is None:
            return ALL_FIXED
        if state.injected or self.many_runs:
            self.before_asking(problem, state)
        drive = drive_asynchronously if self.asynchronous else drive_in_batches
        if self.evaluate_mean:
            drive(problem, self, state, state.unless_known(self.centre(state)))
        else:
            drive(problem, self, state, None)
            state.follow_centre()
        return state.sampler.stop(self) if self.many_runs else None

    def begin(self, problem: Problem, state: SamplerStateT) -> None:
        """Give a new state its seed and its sampler. It evaluates nothing."""
        if state.start is not None:  # an exception ended the first generation
            return
        seed = state.seed = seed_for(self.seed, state.seed)
        domain = self._domain(problem, state)
        if problem.constraints is not None and domain.n <= _MOST_IN_A_SUBSPACE:
            domain = within_equalities(
                domain, *problem.constraints.linear_equalities(domain.x0.size)
            )
        popsize = self._first_popsize(problem, domain.n) if domain.n else 0
        constrained = problem.constraints is not None
        first = state.start = Start(
            domain, domain.start, state.first_sigma, popsize, RandomStream(seed), constrained
        )
        first.evaluates_start = not self.evaluate_mean
        first.batch_size = self.share_of_round(problem)
        lattice = None if self.integrality is None or self.expects_noise else Lattice(domain)
        if lattice is not None and lattice.columns.size:
            first.lattice = lattice
            first.known = None if lattice.reals.size else KnownPoints(lattice)
        state.param = domain.nearest(state.param)
        if domain.n:
            state.sampler = self.outermost_sampler(first, seed)

    def outermost_sampler(self, first: Start, seed: int) -> Sampler:
        """The first runs, with the restarts around them if there may be any."""
        runs = [Run(self.sampler_of_run(first))]
        for number in range(1, self.populations):
            start = another_start(first, RandomStream(seed, number), first.popsize)
            runs.append(Run(self.sampler_of_run(start), number))
        return Restarts(runs, first, seed) if self.many_runs else runs[0]

    def centre(self, state: SamplerStateT) -> Candidates:
        """The leading run's mean, as a candidate."""
        assert state.start is not None
        domain, sampler = state.start.domain, state.sampler
        internal = np.empty((1, 0)) if sampler is None else sampler.core.mean[np.newaxis]
        return candidates_at(internal, domain, self.rules)

    def from_elsewhere(self, state: SamplerStateT, points: Matrix) -> Candidates:
        """Candidates for points that the sampler has not drawn."""
        assert state.start is not None
        domain, near = state.start.domain, getattr(state.sampler.core, "mean", None)
        candidates = Candidates(np.array([domain.inward(x, near) for x in points]), points)
        candidates.origins = [None] * len(points)
        return candidates if self.rules is None else self.rules.price(candidates, domain)

    def before_asking(self, problem: Problem, state: SamplerStateT) -> None:
        """Hand the points that were injected into the state to its sampler."""
        while state.injected:
            assert state.start is not None
            domain, sampler, (x, cost) = state.start.domain, state.sampler, state.injected.pop(0)
            if cost is None:
                point = domain.nearest(x)[np.newaxis]
                internal = domain.inward(point[0], sampler.core.mean)[np.newaxis]
                sampler.inject(self, Candidates(internal, point))
                continue
            domain.require_allowed("the injected point", x)
            known = self.from_elsewhere(state, x[np.newaxis])
            values = None if problem.constraints is None else problem.constraint_batch(known.points)
            sampler.inject(self, known.evaluated(np.array([cost]), values))
            penalties, before = known.result_penalties(), problem.counts.nfev - 1
            problem.counter.consider(known.points, known.costs, values, penalties, before)

    def _attach(self, problem: Problem, state: SamplerStateT) -> None:
        problem.counter.slack = 0.0  # a sampler can afford to ask for strictly feasible points
        if not state.started:
            state.start = state.sampler = None
        elif self.many_runs and isinstance(state.sampler, Run):  # it ran without restarts before
            assert state.start is not None and state.seed is not None
            state.sampler = Restarts([state.sampler], state.start, state.seed)

    def _catch_up(self, problem: Problem, state: SamplerStateT, stored: StoredPoints) -> bool:
        self.begin(problem, state)
        state.started, best = True, problem.log.best
        is_known = problem.constraints is None or stored.constraints_at_best is not None
        if state.sampler is not None and best.x is not None and is_known:
            candidate = self.from_elsewhere(state, best.x[np.newaxis])
            values = stored.constraints_at_best
            if candidate.penalties is not None and best.feasible:
                best.penalty = candidate.penalties.item()
            state.sampler.catch_up(self, stored, candidate.evaluated(np.array([best.cost]), values))
            state.follow_centre()
        return True

    def _domain(self, problem: Problem, state: SamplerStateT) -> Domain:
        integer = integer_mask(self.integrality, state.param.size)
        shape = state.param, state.first_sigma, state.first_scale
        return Domain(*shape, problem.box, integer, self.boundary, problem.log.space)

    def _first_popsize(self, problem: Problem, n: int) -> int:
        if self.popsize is not None:
            return self.popsize
        # With more points in flight than a generation holds, all would arrive late.
        workers = problem.evaluator.workers if self.asynchronous else 1
        popsize = max(self.default_popsize(n), math.ceil(workers / self.populations))
        return whole_rounds(popsize, self.share_of_round(problem))

    def share_of_round(self, problem: Problem) -> int:
        """How many places of a round each of the concurrent runs has."""
        return max(problem.batch_size // self.populations, 1)


def _max_restarts(given: Any, restarts: str | None) -> float | None:
    if given is None:
        return None
    unlimited = isinstance(given, float) and given == math.inf
    limit = given if unlimited else _checks.whole_number("max_restarts", given)
    if limit and not restarts:
        raise ValueError("max_restarts needs restarts='ipop' or restarts='bipop'")
    return limit
