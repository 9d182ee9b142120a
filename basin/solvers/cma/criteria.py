"""The tests that end a run of CMA-ES (Hansen's tutorial, appendix B.3)."""

import sys
from abc import abstractmethod
from typing import Any

from basin import _checks
from basin.framework.criteria import Criterion
from basin.framework.termination import Stop, TerminationReason
from basin.solvers.cma.run import Run

#: Generations in a row that are flat from the start, or wholly rejected, before a run gives up.
_PATIENCE = 20
#: Values that have levelled out may vary by this many times the tolerance.
_NOISE = 1e3
_ROUNDING = 4 * sys.float_info.epsilon


class RunCriterion(Criterion):
    """A test of one run. With several populations it is met when all of them meet it."""

    needs = ("search",)

    def check(self, state: Any) -> Stop | None:
        stop = None
        for run in state.search.runs:
            if not (stop := self.check_run(run)):
                return None
        return stop

    @abstractmethod
    def check_run(self, run: Run) -> Stop | None:
        """A :class:`Stop` if this run should end."""


class AllTests(Criterion):
    """The three tests below, behind one quick look at whether any of them could be met."""

    needs = ("search",)

    def __init__(self, tol_x: float, tol_fun: float) -> None:
        steps, values = CmaEsTolerance(tol_x), CmaEsCostTolerance(tol_fun)
        self._tests = [steps, values, CmaEsStall()]
        self._least_spread, self._least_gap = steps.tolerance, _NOISE * values.tolerance

    def check(self, state: Any) -> Stop | None:
        """The verdict on the only run."""
        if not state.search.runs:
            return None
        run = state.search.runs[0]
        if run.distribution.is_calm(run.history, self._least_spread, self._least_gap):
            return None
        return self.check_run(run)

    def check_run(self, run: Run) -> Stop | None:
        """The verdict of the first test that is met."""
        for test in self._tests:
            if stop := test.check_run(run):
                return stop
        return None


class CmaEsTolerance(RunCriterion):
    """Stop when every variable's standard deviation is below ``tolerance`` times its first."""

    def __init__(self, tolerance: float = 1e-12) -> None:
        self.tolerance = _checks.tolerance("tol_x", tolerance)

    def check_run(self, run: Run) -> Stop | None:
        if (spread := run.distribution.spread) >= self.tolerance:
            return None
        return Stop(
            TerminationReason.CMA_ES_TOLERANCE,
            f"the steps shrank to {spread:.3g} of their first size, "
            f"below the tolerance {self.tolerance:.3g}",
        )


class CmaEsCostTolerance(RunCriterion):
    """Stop when the values of the recent generations lie within ``tolerance``.

    The tolerance shrinks with an objective whose values varied by less than 1 at first. Values
    that differ only by rounding, or have levelled out at a tiny noise of their own, also count.
    """

    def __init__(self, tolerance: float = 1e-12) -> None:
        self.tolerance = _checks.tolerance("tol_fun", tolerance)

    def check_run(self, run: Run) -> Stop | None:
        history, tolerance = run.history, self.tolerance
        scale, size = history.scale, abs(history.level)
        if not history.gap <= _NOISE * tolerance * scale + _ROUNDING * size or not (
            tolerance and scale
        ):
            return None
        found = history.recent_range()
        threshold = max(tolerance * min(1.0, scale), _ROUNDING * size)
        noise_floor = _NOISE * tolerance * min(size, scale)
        if threshold < found <= noise_floor and history.has_levelled():
            threshold = noise_floor
        if not found <= threshold < float("inf"):
            return None
        return Stop(
            TerminationReason.COST_TOLERANCE,
            f"the values of the last {history.window} generations lie within {found:.3g}, "
            f"inside the tolerance {threshold:.3g}",
        )


class CmaEsStall(RunCriterion):
    """Stop when CMA-ES can get no further.

    That is when the steps have grown 1e20-fold, the covariance matrix has a condition above
    1e14 or cannot be factorised, a step no longer changes the mean, the values are flat or all
    rejected, or a long stretch of generations has brought no progress.
    """

    def check_run(self, run: Run) -> Stop | None:
        distribution, history = run.distribution, run.history
        spread, condition = distribution.spread, distribution.covariance.condition
        if distribution.failed:
            return Stop(
                TerminationReason.SOLVER_FAILED, "the covariance matrix could not be factorised"
            )
        if spread > 1e20 or (condition > 1e14 and spread > 1e10):
            return Stop(
                TerminationReason.UNBOUNDED,
                f"the steps grew to {spread:.3g} times their first size: "
                "the objective seems to have no minimum, or sigma was far too small",
            )
        if distribution.coordinate_stuck or distribution.axis_stuck:
            return _no_effect(run)
        if condition > 1e14:
            return Stop(
                TerminationReason.ILL_CONDITIONED,
                f"the covariance matrix has a condition of {condition:.3g}, above the limit 1e14",
            )
        if distribution.rejected_for >= _PATIENCE:
            return Stop(
                TerminationReason.NO_FINITE_VALUE,
                f"every point of the last {distribution.rejected_for} generations was rejected",
            )
        if history.flat_for and history.flat_for >= (
            history.window + 1 if history.scale else _PATIENCE
        ):
            return Stop(
                TerminationReason.FLAT_VALUES,
                f"all values were equal in each of the last {history.flat_for} generations",
            )
        if history.stagnant:
            return Stop(
                TerminationReason.NO_IMPROVEMENT,
                f"the values have not improved for at least {history.patience} generations",
            )
        return None


def _no_effect(run: Run) -> Stop:
    coordinate = run.distribution.coordinate_stuck
    step = "a fifth of a step in one variable" if coordinate else "a tenth of a step along one axis"
    message = f"{step} is lost in the rounding of the mean"
    if run.distribution.spread > 0.01:
        # Nothing has converged: the search is as wide as it began.
        return Stop(TerminationReason.SOLVER_FAILED, f"{message}: choose a larger sigma")
    reason = TerminationReason.NO_EFFECT_COORD if coordinate else TerminationReason.NO_EFFECT_AXIS
    return Stop(reason, message)
