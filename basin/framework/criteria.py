"""Criteria that end a run. A criterion reads the state and changes nothing."""

import math
from abc import ABC, abstractmethod

import numpy as np

from basin import _checks
from basin.framework.state import State
from basin.framework.termination import Stop, TerminationReason


class Criterion(ABC):
    """A test made before the first iteration and after each.

    Attributes:
        needs: The attributes that the state must have. Any other state is refused.
    """

    needs: tuple[str, ...] = ()

    def validate(self, state: State) -> None:
        """Refuse a state that this criterion does not fit."""
        for name in self.needs:
            if not hasattr(type(state), name) and not hasattr(state, name):
                raise TypeError(
                    f"{type(self).__name__} does not fit a {type(state).__name__}, "
                    f"which has no {name!r}"
                )

    @abstractmethod
    def check(self, state: State) -> Stop | None:
        """A :class:`Stop` if the run should end, and otherwise None."""


class MaxIter(Criterion):
    """Stop after ``limit`` iterations."""

    def __init__(self, limit: int) -> None:
        self.limit = _checks.whole_number("max_iter", limit)

    def check(self, state: State) -> Stop | None:
        if state.nit < self.limit:
            return None
        return Stop(TerminationReason.MAX_ITER, f"reached the limit of {self.limit} iterations")


class MaxCostEvals(Criterion):
    """Make at most ``limit`` evaluations of the cost or residuals, even within an iteration."""

    def __init__(self, limit: int) -> None:
        self.limit = _checks.whole_number("max_evals", limit, minimum=1)

    def check(self, state: State) -> Stop | None:
        counts = state.ledger.counts
        if counts.cost + counts.residual < self.limit:
            return None
        return Stop(
            TerminationReason.MAX_COST_EVALS, f"reached the limit of {self.limit} evaluations"
        )


class MaxGradientEvals(Criterion):
    """Make at most ``limit`` evaluations of the gradient or Jacobian, even within an iteration."""

    def __init__(self, limit: int) -> None:
        self.limit = _checks.whole_number("the limit of gradient evaluations", limit, minimum=1)

    def check(self, state: State) -> Stop | None:
        if state.ledger.counts.njev < self.limit:
            return None
        return Stop(
            TerminationReason.MAX_GRADIENT_EVALS,
            f"reached the limit of {self.limit} gradient evaluations",
        )


class MaxTime(Criterion):
    """Start no new iteration once the run has taken ``seconds``."""

    def __init__(self, seconds: float) -> None:
        self.seconds = _checks.positive("max_time", seconds)

    def check(self, state: State) -> Stop | None:
        if state.elapsed < self.seconds:
            return None
        return Stop(
            TerminationReason.MAX_TIME,
            f"ran for {state.elapsed:.3g} s, with a limit of {self.seconds:g} s",
        )


class TargetCost(Criterion):
    """Stop when a feasible point's cost is at or below ``target``."""

    def __init__(self, target: float) -> None:
        self.target = _checks.real_number("target", target)

    def check(self, state: State) -> Stop | None:
        best = state.ledger.best
        if best.cost + best.penalty > self.target or not best.feasible:
            return None
        return Stop(
            TerminationReason.TARGET_COST,
            f"the value {best.cost:.6g} reached the target {self.target:.6g}",
        )


class NoImprovement(Criterion):
    """Stop after ``patience`` iterations in a row that find no better point."""

    def __init__(self, patience: int) -> None:
        self.patience = _checks.whole_number("patience", patience, minimum=1)

    def check(self, state: State) -> Stop | None:
        if state.nit - state.improved_at < self.patience:
            return None
        return Stop(
            TerminationReason.NO_IMPROVEMENT,
            f"found no better point in the last {self.patience} iterations",
        )


class CostTolerance(Criterion):
    """Stop when a step changes the cost by at most ``absolute + relative * |cost|``."""

    def __init__(self, absolute: float = 0.0, relative: float = 0.0) -> None:
        self.absolute = _checks.tolerance("the absolute cost tolerance", absolute)
        self.relative = _checks.tolerance("the relative cost tolerance", relative)

    def check(self, state: State) -> Stop | None:
        change = abs(state.cost - state.previous_cost)
        threshold = self.absolute + self.relative * abs(state.cost)
        if not (change <= threshold < math.inf and (self.absolute or self.relative)):
            return None
        return Stop(
            TerminationReason.COST_TOLERANCE,
            f"the value changed by {change:.3g}, within the tolerance {threshold:.3g}",
        )


class ParamTolerance(Criterion):
    """Stop when a step moves each variable by at most ``absolute + relative * |x|``."""

    def __init__(self, absolute: float = 0.0, relative: float = 0.0) -> None:
        self.absolute = _checks.tolerance("the absolute parameter tolerance", absolute)
        self.relative = _checks.tolerance("the relative parameter tolerance", relative)

    def check(self, state: State) -> Stop | None:
        if state.previous_param is None or not (self.absolute or self.relative):
            return None
        steps = np.abs(state.param - state.previous_param)
        thresholds = self.absolute + self.relative * np.abs(state.param)
        if not (steps <= thresholds).all():
            return None
        longest = steps.argmax()
        return Stop(
            TerminationReason.PARAM_TOLERANCE,
            f"no variable moved by more than {steps[longest]:.3g}, "
            f"within the tolerance {thresholds[longest]:.3g}",
        )
