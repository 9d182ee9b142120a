"""Criteria that end a run. A criterion reads the state and changes nothing."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from basin import _checks
from basin.framework.problem.budget import out_of_derivatives, out_of_evaluations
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
        counts = state.evaluation_log.counts
        if counts.cost + counts.residual < self.limit:
            return None
        return out_of_evaluations(self.limit)


class MaxGradientEvals(Criterion):
    """Make at most ``limit`` evaluations of the gradient or Jacobian, even within an iteration."""

    def __init__(self, limit: int) -> None:
        self.limit = _checks.whole_number("the limit of gradient evaluations", limit, minimum=1)

    def check(self, state: State) -> Stop | None:
        if state.evaluation_log.counts.njev < self.limit:
            return None
        return out_of_derivatives(self.limit)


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
        best = state.evaluation_log.best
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


class GradientTolerance(Criterion):
    """Stop when no component of the gradient is above ``tolerance``, bar those held by a bound.

    With ``reduction``, the gradient must also have fallen to that share of the first one. That
    keeps a function with tiny values from passing at its start.
    """

    needs: tuple[str, ...] = ("gradient_norm",)

    def __init__(self, tolerance: float, reduction: float | None = None) -> None:
        self.tolerance = _checks.tolerance("tol_grad", tolerance)
        self.reduction = None if reduction is None else _checks.positive("reduction", reduction)
        if reduction is not None:
            self.needs = ("gradient_norm", "first_gradient_norm")

    def check(self, state: Any) -> Stop | None:
        threshold = self.tolerance
        if not (state.gradient_norm <= threshold and threshold):
            return None
        if self.reduction is not None:
            threshold = min(threshold, self.reduction * state.first_gradient_norm)
            if state.gradient_norm > threshold:
                return None
        return Stop(
            TerminationReason.GRADIENT_TOLERANCE,
            f"the gradient is {state.gradient_norm:.3g}, within the tolerance {threshold:.3g}",
        )


class SimplexTolerance(Criterion):
    """Stop when the simplex passes every test that is given. A tolerance of 0 is not given.

    Args:
        tol_x: How far any vertex may be from the best, along any variable.
        tol_fun: How far its value may be above the best.
        reduction: The share of its first size to which the simplex must have shrunk.
    """

    needs = ("simplex_size", "costs")

    def __init__(self, tol_x: float = 0.0, tol_fun: float = 0.0, reduction: float = 0.0) -> None:
        self.tol_x = _checks.tolerance("tol_x", tol_x)
        self.tol_fun = _checks.tolerance("tol_fun", tol_fun)
        self.reduction = _checks.tolerance("reduction", reduction)

    def check(self, state: Any) -> Stop | None:
        findings = []
        if self.reduction:
            if (share := state.simplex_size(True)) > self.reduction:
                return None
            findings.append(f"is {share:.3g} of its first size, within {self.reduction:.3g}")
        if self.tol_fun:
            if not (spread := state.costs.item(-1) - state.costs.item(0)) <= self.tol_fun:
                return None
            findings.append(f"has values {spread:.3g} apart, within {self.tol_fun:.3g}")
        if self.tol_x:
            if (size := state.simplex_size()) > self.tol_x:
                return None
            findings.append(f"is {size:.3g} wide, within {self.tol_x:.3g}")
        if not findings:
            return None
        return Stop(TerminationReason.SIMPLEX_TOLERANCE, "the simplex " + ", and ".join(findings))
