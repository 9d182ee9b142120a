"""When a trust-region fit is done. No test depends on the units of variables or residuals."""

import math

import numpy as np

from basin import _checks
from basin._core.least_squares.dense_model import DenseModel
from basin._core.least_squares.linear_model import Step, length_of
from basin._core.least_squares.region import Region
from basin._typing import Mask, Vector
from basin.framework.differences.step_sizes import DOUBLE
from basin.framework.evidence import verdict
from basin.framework.evidence.noise import Noise
from basin.framework.termination import Stop, TerminationReason
from basin.solvers.least_squares.fit_solver import LeastSquaresState
from basin.solvers.least_squares.rank import EXACT

# With fewer rows, the rounding errors of differences do not average out.
_MANY_ROWS = 1000

#: The end of a descent that no step helps, until the noise has been measured to judge it by.
STUCK = Stop(TerminationReason.SOLVER_FAILED, "no step lowers the cost")


class Convergence:
    """The tolerances of :class:`LevenbergMarquardt`, and the tests of rounding behind them."""

    def __init__(self, tol_fun: float, tol_x: float, tol_grad: float) -> None:
        self.tol_fun = _checks.tolerance("tol_fun", tol_fun)
        self.tol_x = _checks.tolerance("tol_x", tol_x)
        self.tol_grad = _checks.tolerance("tol_grad", tol_grad)

    def verdict(self, state: LeastSquaresState, held: Mask | None) -> Stop | None:
        """Judge the current point by its Gauss-Newton step, whatever the radius."""
        step, cost = state.region.full_step, state.cost
        if cost == 0:
            return Stop(TerminationReason.SOLVER_CONVERGED, "the residuals are all zero")
        if step.slope == 0:
            return _stationary(state, held)
        if self.tol_fun and step.predicted <= self.tol_fun * cost:
            return Stop(
                TerminationReason.COST_TOLERANCE,
                f"a full step would lower the cost by a share of {step.predicted / cost:.3g}, "
                f"within the tolerance {self.tol_fun:.3g}",
            )
        if (size := state.region.full_size) <= self.tol_x:
            return Stop(
                TerminationReason.PARAM_TOLERANCE,
                f"a full step would move no variable by more than {size:.3g} of its size, "
                f"within the tolerance {self.tol_x:.3g}",
            )
        if size <= 1e-6 and _only_rounding_is_left(state):
            return Stop(TerminationReason.SOLVER_CONVERGED, "the residuals are rounding errors")
        if self.tol_grad and (norm := state.gradient_norm) <= self.tol_grad:
            return Stop(
                TerminationReason.GRADIENT_TOLERANCE,
                f"the gradient is {norm:.3g}, within the tolerance {self.tol_grad:.3g}",
            )
        return None

    def is_stuck(self, state: LeastSquaresState, step: Step) -> bool:
        """Whether a step that failed was too small for a shorter one to be worth trying."""
        return not (
            step.predicted > self._least_reduction(state)
            and state.region.size_of(step.vector) > max(self.tol_x, DOUBLE)
            and state.region.radius > 0
        )

    def promises_more(self, state: LeastSquaresState) -> bool:
        """Whether a full step promises a reduction that rounding errors cannot account for."""
        step = state.region.full_step
        return (
            step.predicted > 1e3 * self._least_reduction(state) and state.region.full_size > 1e-10
        )

    def hides_in_rounding(self, state: LeastSquaresState) -> bool:
        """Whether a full step would mend the seventh digit, with a gain too small to show."""
        step = state.region.full_step
        return step.predicted < 10 * self._least_reduction(state) and state.region.full_size > 1e-7

    def may_be_noisy(self, state: LeastSquaresState) -> bool:
        """Whether it takes more than double precision's rounding to explain being stuck."""
        return self.promises_more(state) or _precision(state) > DOUBLE

    def gain_remains(self, state: LeastSquaresState, noise: Noise | None) -> bool:
        """Whether a full step promises a gain that matters, and that the noise would not hide."""
        least = max(1e-6, 1e3 * self.tol_fun) * state.cost + 3 * cost_noise(state, noise)
        if noise is None or state.cost <= 2 * float(noise.levels @ noise.levels):
            return False
        return state.region.full_step.predicted > least

    def verdict_when_stuck(self, state: LeastSquaresState, noise: Noise | None) -> Stop:
        """Converged, unless the Jacobian insists on a slope that the residuals do not show."""
        misfit, region = math.sqrt(2 * state.cost), state.region
        promise = f"a full step promises a share of {region.full_step.predicted / state.cost:.3g}"
        if noise is not None and self.gain_remains(state, noise):
            # The cosine between the residuals and a column, unless the column itself is vanishing.
            scale = region.floored(misfit)
            slope = region.reduced_model.gradient_length(scale) / misfit / math.sqrt(scale.size)
            hidden = max(self.tol_fun, cost_noise(state, noise) / state.cost)
            if slope > max(1e-3, 3 * math.sqrt(hidden)):
                given = "Jacobian" if state.jacobian_error <= EXACT else None
                figures = f"its relative slope is {slope:.3g}"
                return verdict.stuck(noise, figures, noise.kind == "unknown", given)
        elif noise is not None and noise.kind in ("noise", "steps"):
            return verdict.converged(noise, promise)
        return Stop(
            TerminationReason.COST_TOLERANCE,
            f"no step lowers the cost; {promise}, and the tolerance or rounding error is "
            f"{self._least_reduction(state) / state.cost:.3g}",
        )

    def _least_reduction(self, state: LeastSquaresState) -> float:
        """The tolerance, or the cost's rounding error: that of the model's terms, times r."""
        precision, misfit = _precision(state), math.sqrt(2 * state.cost)
        terms = length_of(state.param, state.region.full_model.norms) / math.sqrt(
            state.residual.size
        )
        rounding = min(precision**0.5 * state.cost, precision * (state.cost + terms * misfit))
        return max(self.tol_fun * state.cost, rounding)


def cost_noise(state: LeastSquaresState, noise: Noise | None) -> float:
    """The standard deviation of the cost, from the residuals' ``noise`` or else their rounding."""
    if noise is None or noise.kind in ("flat", "unknown"):
        terms = length_of(state.param, state.region.full_model.norms)
        level = _precision(state) * terms / math.sqrt(state.residual.size)
        return level * math.sqrt(2 * state.cost)
    return noise_of_squares(state.residual, noise)


def is_all_noise(state: LeastSquaresState, noise: Noise | None) -> bool:
    """Whether the residuals are about as small as their noise, so that no point can be better."""
    if noise is None or noise.kind != "noise":
        return False
    return bool(state.residual @ state.residual <= 2 * (noise.levels @ noise.levels))


def noise_of_squares(residual: Vector, noise: Noise) -> float:
    """The standard deviation of half the sum of the squares of noisy residuals."""
    return length_of(np.abs(residual) + noise.levels, noise.levels)


def is_near(state: LeastSquaresState, step: Step) -> bool:
    """Whether ``step`` is so short that the errors of forward differences will soon matter."""
    return step.predicted <= 1e-6 * state.cost or state.region.size_of(step.vector) <= 1e-6


def in_doubt(state: LeastSquaresState) -> bool:
    """Whether to take better differences before stopping: unless the last step bore these out."""
    return state.jacobian_error > EXACT and (
        not state.region.mismatch <= 1e-5 or needs_central(state)
    )


def needs_central(state: LeastSquaresState) -> bool:
    """Whether the error of forward differences could show in the answer's first eight digits.

    An error δJ moves the minimum by (JᵀJ)⁻¹ δJᵀr, and the covariance by a share of δJ / σ, where
    σ is the least singular value. With many rows and good conditioning, both are negligible.
    """
    model, error = state.region.reduced_model, state.jacobian_error
    if type(model) is not DenseModel or state.residual.size < _MANY_ROWS:
        return True
    least = model.least_singular_value()
    moving = model.norms > 0
    size = np.abs(state.param[moving] * model.norms[moving]).min(initial=math.inf)
    shift = error * math.sqrt(2 * state.cost / state.residual.size)
    return not (error <= 1e-6 * least and shift <= 1e-9 * least * least * size)


def jacobian_still_holds(region: Region) -> bool:
    """Whether the steps are so short, and shrink so fast, that differences would show no change."""
    size = region.last_size
    return size <= 2e-7 and size * size <= 1e-9 * region.earlier_size and region.mismatch <= 1e-6


def _only_rounding_is_left(state: LeastSquaresState) -> bool:
    """Whether each residual is less than a change in the variables' last bits could make it."""
    x, norms = state.param, state.region.full_model.norms
    if not math.sqrt(2 * state.cost) <= DOUBLE * x.size * length_of(x, norms):
        return False
    with np.errstate(all="ignore"):
        return bool((np.abs(state.residual) <= abs(state.jacobian) @ (DOUBLE * np.abs(x))).all())


def _precision(state: LeastSquaresState) -> float:
    return state.evaluation_log.differences.precision("residual")


def _stationary(state: LeastSquaresState, held: Mask | None) -> Stop:
    """The verdict where the gradient is exactly zero."""
    felt = state.region.full_model.norms != 0
    if held is not None and held.all():
        return Stop(TerminationReason.SOLVER_CONVERGED, "every variable is fixed or at a bound")
    if not np.any(felt if state.fixed is None else felt & ~state.fixed):
        return Stop(
            TerminationReason.SOLVER_FAILED,
            "the Jacobian is zero: the residuals do not respond to any variable here. Start "
            "elsewhere or, if they are coarsely rounded, give their precision",
        )
    return Stop(TerminationReason.GRADIENT_TOLERANCE, "the gradient is zero")
