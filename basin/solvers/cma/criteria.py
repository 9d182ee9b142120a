"""The tests that end a run of CMA-ES (Hansen's tutorial, appendix B.3), as criteria and in words.

The tests themselves are ``CostHistory.converged`` and ``stalled``, and ``Gaussian.degenerate``.
"""

from abc import abstractmethod
from typing import Any

from basin import _checks
from basin.framework.criteria import Criterion
from basin.framework.termination import Stop, TerminationReason
from basin.sampling.run import Run
from basin.sampling.stopping import at_noise_floor, explain


def stop_of(sampler: Any, tol_x: float, tol_fun: float, stalls: bool = True) -> Stop | None:
    """The verdict of the first test that is met. A tolerance of 0 switches its test off."""
    history = sampler.history
    finding = history.converged(tol_x, tol_fun)
    if finding is None and stalls:
        if trouble := sampler.distribution.degenerate():
            return _explain_degenerate(trouble, sampler.distribution)
        finding = history.stalled()
        # Without an incumbent the caller has declared noise. Otherwise it has to be measured.
        if (
            finding == "stagnant"
            and sampler.incumbent is None
            and tol_fun
            and history.is_at_noise_floor()
        ):
            return at_noise_floor(history)
    return None if finding is None else explain(finding, history, tol_x, tol_fun)


class RunCriterion(Criterion):
    """A test of one run. With several populations it is met when all of them meet it."""

    needs = ("population",)

    def check(self, state: Any) -> Stop | None:
        stop = None
        for run in state.sampler.runs if state.sampler else ():
            if not (stop := self.check_run(run)):
                return None
        return stop

    @abstractmethod
    def check_run(self, run: Run) -> Stop | None:
        """A :class:`Stop` if this run should end."""


class CmaEsTolerance(RunCriterion):
    """Stop when every variable's standard deviation is below ``tolerance`` times its first."""

    def __init__(self, tolerance: float = 1e-12) -> None:
        self.tolerance = _checks.tolerance("tol_x", tolerance)

    def check_run(self, run: Run) -> Stop | None:
        return stop_of(run.core, self.tolerance, 0.0, stalls=False)


class CmaEsCostTolerance(RunCriterion):
    """Stop when the values of the recent generations lie within ``tolerance``.

    The tolerance shrinks with an objective whose values varied by less than 1 at first. Values
    that differ only by rounding, or have levelled out at a tiny noise of their own, also count.
    """

    def __init__(self, tolerance: float = 1e-12) -> None:
        self.tolerance = _checks.tolerance("tol_fun", tolerance)

    def check_run(self, run: Run) -> Stop | None:
        return stop_of(run.core, 0.0, self.tolerance, stalls=False)


class CmaEsStall(RunCriterion):
    """Stop when CMA-ES can get no further.

    That is when the steps have grown 1e20-fold, the covariance matrix has a condition above
    1e14 or cannot be factorised, a step no longer changes the mean, the values are flat or all
    rejected, or a long stretch of generations has brought no progress.
    """

    def check_run(self, run: Run) -> Stop | None:
        return stop_of(run.core, 0.0, 0.0)


def _explain_degenerate(trouble: str, distribution: Any) -> Stop:
    if trouble == "failed":
        message = "the covariance matrix could not be factorised"
        return Stop(TerminationReason.SOLVER_FAILED, message)
    if trouble == "diverged":
        return Stop(
            TerminationReason.UNBOUNDED,
            f"the steps grew to {distribution.spread:.3g} times their first size: "
            "the objective seems to have no minimum, or sigma was far too small",
        )
    if trouble == "ill-conditioned":
        condition = distribution.covariance.condition
        return Stop(
            TerminationReason.ILL_CONDITIONED,
            f"the covariance matrix has a condition of {condition:.3g}, above the limit 1e14",
        )
    coordinate = distribution.coordinate_stuck
    step = "a fifth of a step in one variable" if coordinate else "a tenth of a step along one axis"
    message = f"{step} is lost in the rounding of the mean"
    if distribution.spread > 0.01:
        # Nothing has converged: the search is as wide as it began.
        return Stop(TerminationReason.SOLVER_FAILED, f"{message}: choose a larger sigma")
    reason = TerminationReason.NO_EFFECT_COORD if coordinate else TerminationReason.NO_EFFECT_AXIS
    return Stop(reason, message)
