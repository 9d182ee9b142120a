"""Interrupts a run that is about to end, to examine its best point.

``survey.py``, ``noise_floor.py`` and ``fresh_start.py`` each say when they are due, and what
follows. This wrapper gets their points evaluated.
"""

import math
from typing import Any

import numpy as np

from basin._typing import Matrix, Vector
from basin.evaluation.batch import Batch, Task
from basin.framework.evidence.noise import Noise
from basin.framework.evidence.optional import is_far
from basin.framework.evidence.stencil import Surroundings
from basin.framework.evidence.survey import Finding, Survey
from basin.framework.solver import StoredPoints
from basin.framework.termination import Stop
from basin.sampling.candidates import Candidates
from basin.sampling.check import Check
from basin.sampling.fresh_start import has_degenerated, start_afresh
from basin.sampling.noise_floor import explained_by, may_be_at_noise, noise_at
from basin.sampling.replay import AnswerTable, UnknownPointsError
from basin.sampling.sampler import Sampler, core_of
from basin.sampling.survey import can_survey, failure_for, go_on_from_lower, needs_survey

#: How often an examination may send a run on before it is taken to have no end.
_MOST_SURVEYS = 4
#: A start below this share of its first step is as good as 0.
_TINY = 0.01
#: What a survey asks for. Its values are told, so its functions are never called.
_COST = Task("cost", float, max, scalar=True)


def is_doubtful(sampler: Sampler, solver: Any) -> bool:
    """Whether a run ends with a success that is to be tested, or a stall that may be at noise."""
    core = core_of(sampler)
    if core.incumbent is None or core.incumbent.point is None or not solver.examines_ends:
        return False
    if (stop := sampler.stop(solver)) is None:
        return False
    is_due = needs_survey if stop.reason.is_success else may_be_at_noise
    return has_degenerated(core, stop) or is_due(core, solver)


class Examination(Check):
    """Asks for a survey's points, by making the survey again with the values told so far.

    Attributes:
        centre_of_survey: The point and its value, while a survey is going on.
        answers: The value of each of its points so far, and ``asked`` the points to come.
        ending: What the last survey has found, if that replaces the run's own stop.
    """

    def __init__(self, inner: Sampler) -> None:
        super().__init__(inner)
        self.centre_of_survey: tuple[Vector, float] | None = None
        self.answers: list[tuple[tuple[str, bytes], float]] = []
        self.asked = np.empty((0, 0))
        self.surveys, self.is_done = 0, False
        self.ending: Stop | None = None

    def begin(self, solver: Any) -> None:
        """Examine the best point, unless that has been done."""
        incumbent = self.core.incumbent
        if self.wanted is not None or self.is_done:
            return
        last = self.centre_of_survey
        self.centre_of_survey = incumbent.point.points[0].copy(), incumbent.value
        self.answers, self.surveys = [], self.surveys + 1
        if has_degenerated(self.core, self.inner.stop(solver)):
            gain = math.inf if last is None else last[1] - incumbent.value
            self.ending = start_afresh(self.core, gain, self.surveys < _MOST_SURVEYS)
            self.is_done = self.ending is not None
        else:
            self._go_on(solver)

    def take_wanted(self, solver: Any, told: Candidates) -> None:
        # A caller of ask and tell may have rounded the points that it tells.
        keys = [(_COST.name, x.tobytes()) for x in self.asked]
        self.answers += zip(keys, told.costs.tolist(), strict=True)
        self._go_on(solver)

    def stop(self, solver: Any) -> Stop | None:
        stop = self.inner.stop(solver) if self.wanted is None else None
        return stop and (self.ending or stop)

    def catch_up(self, solver: Any, stored: StoredPoints, best: Candidates) -> None:
        self.ending = None
        super().catch_up(solver, stored, best)

    def _go_on(self, solver: Any) -> None:
        assert self.centre_of_survey is not None
        core, (x, value) = self.core, self.centre_of_survey
        try:
            finding, noise = self._replay(x, value, can_survey(core, solver))
        except UnknownPointsError as unknown:
            self._want(unknown.request.points, x)
            return
        self.answers = []
        if finding.kind == "lower" and self.surveys < _MOST_SURVEYS:
            go_on_from_lower(core, x)
            return
        self.is_done = True
        self.ending = failure_for(finding, noise, core.domain) or explained_by(noise, core.history)

    def _replay(self, x: Vector, value: float, in_full: bool) -> tuple[Finding, Noise]:
        domain, answers = self.core.domain, AnswerTable(self.answers)

        def costs(points: Matrix, probe: bool) -> Vector:
            answers.evaluate(batch := Batch(_COST, points))
            return batch.values

        around = Surroundings(costs, x, value, domain.x0, domain.box)
        noise = noise_at(around, domain)
        if not in_full:
            return Finding("minimum"), noise
        # A start that is 0 but for rounding says less of a variable's size than its first step.
        steps = domain.widen(self.core.first_stds)
        is_tiny = (domain.x0 != 0) & (np.abs(domain.x0) < _TINY * steps)
        start = np.where(is_tiny, domain.nearest(steps), domain.x0)
        around = around._replace(start=start)
        survey = Survey(around, noise, self.core.incumbent.first_value, polish=False)
        return survey.examine(survey.stencil(survey.axes())), noise

    def _want(self, points: Matrix, end: Vector) -> None:
        domain, near = self.core.domain, self.core.incumbent.point.internal[0]
        self.asked, to_user = points, domain.space.to_user
        self.wanted = Candidates(np.array([domain.inward(x, near) for x in points]), points.copy())
        self.wanted.optional = np.array([is_far(to_user(x), to_user(end)) for x in points])
