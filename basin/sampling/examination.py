"""Surveys the point at which a run has ended, where its own convergence is no evidence.

Steps that have shrunk in every direction show a minimum. Values that have merely levelled out
do not: they do so on a plateau too, and far along a valley that has no end. Values that
no longer fall are a success only if the function's noise, measured here, explains their range.
"""

import math
from typing import Any

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.evidence import verdict
from basin.framework.evidence.noise import noise_along
from basin.framework.evidence.stencil import Surroundings
from basin.framework.evidence.survey import Finding, Survey
from basin.framework.evidence.zero import has_shrunk, is_zero
from basin.framework.solver import StoredPoints
from basin.framework.space.subspace import Subspace
from basin.framework.termination import Stop, TerminationReason
from basin.sampling.candidates import Candidates
from basin.sampling.check import Check
from basin.sampling.sampler import Sampler, core_of
from basin.sampling.stopping import at_noise_floor

#: A run has narrowed down on a point once its steps are this share of their first size.
_NARROW = 1e-5
#: With steps above this share, it has not pinned its variables down.
_WIDE = 1e-2
#: A survey takes n² / 2 points a round.
_MOST_VARIABLES = 40
#: How often a survey may send a run on before it is taken to have no end.
_MOST_SURVEYS = 4
#: Values that vary by up to this many standard deviations of the noise show nothing else.
_NOISE_RANGE = 20
#: The first steps of a fresh start, as a share of the run's, and a gain that does not count.
_AFRESH, _NEGLIGIBLE = 0.01, 1e-8
_DEFAULT_TOLERANCE = 1e-12


class _UnknownPointsError(Exception):
    """Ends an attempt at a survey, at the first batch that has not been evaluated."""

    def __init__(self, points: Matrix) -> None:
        self.points = points


def is_doubtful(sampler: Sampler, solver: Any) -> bool:
    """Whether a run ends with a success that is to be tested, or a stall that may be at noise."""
    core = core_of(sampler)
    incumbent, history = core.incumbent, core.history
    if incumbent is None or incumbent.point is None or solver.rules is not None:
        return False
    if (stop := sampler.stop(solver)) is None:
        return False
    if _has_degenerated(core, stop):
        return True
    if not stop.reason.is_success:
        has_reals = core.domain.integer is None or not core.domain.integer.all()
        may_probe = solver.integrality is None or (has_reals and not core.domain.space.log_scale)
        is_free = not isinstance(core.domain, Subspace)
        return may_probe and is_free and solver.tol_fun > 0 and history.is_at_noise_floor()
    return (
        (history.spread > _NARROW or not core.narrowed_freely())
        and not _is_nearing_zero(core)
        and _can_survey(core, solver)
        # A caller who has loosened a tolerance, or restarts without end, does not ask for it.
        and max(solver.tol_x, solver.tol_fun) <= _DEFAULT_TOLERANCE
        and solver.max_restarts != math.inf
    )


def _is_nearing_zero(core: Any) -> bool:
    """Whether the value counts as zero, and has neither levelled out nor only tiny units."""
    incumbent, history = core.incumbent, core.history
    if not is_zero(incumbent.value, incumbent.first_value):
        return False
    may_be_small = has_shrunk(incumbent.point.points[0], core.domain.x0).any()
    is_falling = history.recent_range() >= 0.1 * abs(incumbent.value)
    return incumbent.value == 0 or (is_falling and not (may_be_small and history.spread > _WIDE))


def _has_degenerated(core: Any, stop: Stop | None) -> bool:
    """Whether steps along constraints have become too thin, as they do at a minimum or near one."""
    reasons = TerminationReason.ILL_CONDITIONED, TerminationReason.NO_EFFECT_AXIS
    return core.lagrangian is not None and stop is not None and stop.reason in reasons


def _can_survey(core: Any, solver: Any) -> bool:
    is_plain = core.lagrangian is None and solver.integrality is None
    return is_plain and core.domain.n <= _MOST_VARIABLES


class Examination(Check):
    """Asks for a survey's points, by making the survey again with the values told so far.

    Attributes:
        centre_of_survey: The point and its value, while a survey is going on.
        answers: The values of each of its batches so far.
        ending: What the last survey has found, if that replaces the run's own stop.
    """

    def __init__(self, inner: Sampler) -> None:
        super().__init__(inner)
        self.centre_of_survey: tuple[Vector, float] | None = None
        self.answers: list[Vector] = []
        self.surveys, self.is_done = 0, False
        self.ending: Stop | None = None

    def begin(self, solver: Any) -> None:
        """Survey the best point, unless that has been done."""
        incumbent = self.core.incumbent
        if self.wanted is not None or self.is_done:
            return
        last = self.centre_of_survey
        self.centre_of_survey = incumbent.point.points[0].copy(), incumbent.value
        self.answers, self.surveys = [], self.surveys + 1
        if _has_degenerated(self.core, self.inner.stop(solver)):
            self._start_afresh(math.inf if last is None else last[1] - incumbent.value)
        else:
            self._go_on(solver)

    def take_wanted(self, solver: Any, told: Candidates) -> None:
        self.answers.append(told.costs)
        self._go_on(solver)

    def stop(self, solver: Any) -> Stop | None:
        stop = self.inner.stop(solver) if self.wanted is None else None
        return stop and (self.ending or stop)

    def catch_up(self, solver: Any, stored: StoredPoints, best: Candidates) -> None:
        self.ending = None
        super().catch_up(solver, stored, best)

    def _start_afresh(self, gain: float) -> None:
        """Go on from the best point with round steps, unless that has just gained nothing."""
        core, incumbent = self.core, self.core.incumbent
        variation = core.history.recent_range()
        unseen = _NEGLIGIBLE * abs(incumbent.value) + (variation if variation < math.inf else 0.0)
        if gain > unseen and self.surveys < _MOST_SURVEYS:
            incumbent.spread = _AFRESH
            core.begin_again(incumbent.point.internal[0], _AFRESH)
            return
        self.is_done = True
        message = f"a fresh start from the best point has gained only {gain:.3g}"
        converged = Stop(TerminationReason.SOLVER_CONVERGED, message)
        self.ending = verdict.STILL_FALLING if gain > unseen else converged

    def _go_on(self, solver: Any) -> None:
        core, domain, incumbent = self.core, self.core.domain, self.core.incumbent
        try:
            finding, noise = self._survey(_can_survey(core, solver))
        except _UnknownPointsError as unknown:
            near = incumbent.point.internal[0]
            internal = np.array([domain.inward(x, near) for x in unknown.points])
            self.wanted = Candidates(internal, unknown.points)
            return
        if finding.kind == "lower" and self.surveys < _MOST_SURVEYS:
            assert self.centre_of_survey is not None
            move = incumbent.point.internal[0] - domain.inward(
                self.centre_of_survey[0], incumbent.point.internal[0]
            )
            incumbent.spread = max(np.abs(move / core.first_stds).max().item(), _NARROW)
            core.begin_again(incumbent.point.internal[0], incumbent.spread)
            return
        self.is_done = True
        if finding.kind == "lower" or (finding.kind == "slope" and noise.kind != "steps"):
            self.ending = verdict.STILL_FALLING
        elif finding.kind == "plateau" and noise.kind != "steps":
            names = [domain.space.label(i) for i in finding.variables]
            self.ending = verdict.level_along(names, noise, "try another sigma or restarts")
        elif core.history.stagnant and core.history.recent_range() <= _NOISE_RANGE * noise.level:
            self.ending = at_noise_floor(core.history)

    def _survey(self, in_full: bool) -> tuple[Finding, Any]:
        assert self.centre_of_survey is not None
        (x, value), domain, answers = self.centre_of_survey, self.core.domain, iter(self.answers)

        def costs(points: Matrix, probe: bool) -> Vector:
            if not len(points):
                return np.empty(0)
            values = next(answers, None)
            if values is None:
                raise _UnknownPointsError(np.ascontiguousarray(points))
            return values

        around = Surroundings(costs, x, value, domain.x0, domain.box)
        noise = noise_along(
            lambda points: costs(points, True)[:, np.newaxis],
            x,
            np.array([value]),
            around.sizes
            if domain.integer is None
            else around.sizes * domain.widen(~domain.integer),
            domain.box,
        )
        if not in_full:
            return Finding("minimum"), noise
        survey = Survey(around, noise, self.core.incumbent.first_value, polish=False)
        return survey.examine(survey.stencil(survey.axes())), noise
