"""What the least-squares methods share: their state, their start and their result."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from basin import _checks
from basin._core.least_squares.dense_model import DenseModel
from basin._core.least_squares.linear_model import LinearModel
from basin._typing import Mask, Matrix, Vector
from basin.evaluation.values import ReturnValueError
from basin.framework.evidence.noise import Noise, suit_differences
from basin.framework.problem.problem import Problem
from basin.framework.solver import Solver
from basin.framework.state import State
from basin.framework.termination import Stop, TerminationReason
from basin.solvers.least_squares import rank
from basin.solvers.least_squares.loss import loss_named
from basin.solvers.least_squares.rank import Spectrum


class LeastSquaresState(State):
    """The state of :class:`GaussNewton`, :class:`LevenbergMarquardt` and :class:`Trf`.

    Attributes:
        residual: The residuals at ``param``.
        jacobian: The Jacobian there, dense or sparse, or None until it has been evaluated.
        gradient: The gradient of the cost there, with 0 for a variable that a bound holds.
        region: Of a trust-region method, with its ``radius`` and the last step's ``damping``.
    """

    # Of a trust-region method: the rank of the last Jacobian, and what its rescues remember.
    rank = 0
    rescue: Any = None
    # Of Gauss-Newton: the largest magnitude that each variable has had.
    extent: Vector | None = None
    # Of a fit that may interpolate: its points while it does, the cost at which it last stopped,
    # and whether its differences have been checked for noise.
    interpolation: Any = None
    interpolated_to = math.inf
    is_checked = False
    # The norm of the residuals' standard deviations, if the differences have been suited to them.
    noise_norm = 0.0

    def __init__(self, param: ArrayLike) -> None:
        super().__init__(param)
        self.residual: Vector = self.param[:0]
        self.jacobian: Any = None
        self.jacobian_error = rank.EXACT
        self.gradient: Vector | None = None
        self.fixed: Mask | None = None
        # Of the best point, if the state has stepped uphill from it: its residuals and Jacobian.
        self.left_behind: tuple[Vector, Any] | None = None
        self.region: Any = None
        # What a solver has worked out from the Jacobian, and can work out again.
        self.workspace: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"workspace": None}

    @property
    def gradient_norm(self) -> float:
        """The largest component of ``gradient``, or ``inf`` while it is not known."""
        return math.inf if self.gradient is None else float(np.abs(self.gradient).max())

    def step_to(self, param: Vector, cost: float, residual: Vector) -> None:
        """Move to a point whose Jacobian is not known yet."""
        if self.left_behind is not None or not cost < self.cost:
            if np.array_equal(param, self.best_param):
                self.left_behind = None
            elif self.left_behind is None:
                self.left_behind = self.residual, self.jacobian
        self.move_to(param, cost)
        self.residual = residual
        self.jacobian = self.gradient = self.workspace = None

    def jump_to(self, param: Vector, cost: float, residual: Vector) -> None:
        """The same for a move that is no step, and that no tolerance is to judge."""
        self.step_to(param, cost, residual)
        self.previous_param, self.previous_cost = None, math.nan

    def return_to_best(self) -> None:
        """Go back to the best point, if the state has left it."""
        if self.left_behind is not None:
            residual, jacobian = self.left_behind
            self.jump_to(self.best_param.copy(), self.best_cost, residual)
            self.jacobian = jacobian

    def forget_jacobian(self) -> None:
        """Drop the Jacobian, and all that was worked out from it."""
        self.jacobian = self.gradient = self.workspace = None

    def deficiency(
        self, model: DenseModel, jacobian: Matrix, residual: Vector, x: Vector, error: float
    ) -> Spectrum | None:
        """As in :func:`rank.deficiency`, but by the residuals' noise once that is measured."""
        if not self.noise_norm:
            return rank.deficiency(model, jacobian, residual, x, error)
        return rank.deficiency_under_noise(model, self.column_noise(x), error)

    def column_noise(self, x: Vector) -> Vector:
        """The norm of the noise in each column of central differences at ``x``."""
        steps = self.evaluation_log.differences.central_steps("residual", x)
        return self.noise_norm / math.sqrt(2) / steps

    def details(self) -> dict[str, Any]:
        details = {"gradient_norm": self.gradient_norm}
        if self.region is not None:
            details |= {"radius": self.region.radius, "damping": self.region.damping}
        elif self.interpolation is not None:
            details["radius"] = self.interpolation.radius
        return details


class FitSolver(Solver[LeastSquaresState]):
    """A method that minimises a loss of the residuals, and reports the parameters' errors."""

    needs = ("residual", "jacobian")
    state_type = LeastSquaresState
    # Equal bounds only fix a variable, which every method can do. ``validate`` looks closer.
    handles_bounds = True
    keeps_inside = False

    def __init__(self, loss: str, f_scale: float, absolute_sigma: bool) -> None:
        self.loss = loss_named(loss, f_scale)
        self.absolute_sigma = _checks.flag("absolute_sigma", absolute_sigma)

    def validate(self, problem: Problem, state: LeastSquaresState) -> None:
        super().validate(problem, state)
        box = problem.box
        if box is not None and not self.keeps_inside and box.has_limits:
            raise ValueError(f"{type(self).__name__} cannot keep to bounds: use Trf")

    def _attach(self, problem: Problem, state: LeastSquaresState) -> None:
        # The problem ranks the points that it sees, and must do so by this solver's loss.
        problem.counter.cost_of_residual = self.loss.cost
        state.workspace = None  # which may be another method's

    def init(self, problem: Problem, state: LeastSquaresState) -> Stop | None:
        residual, jacobian = self.evaluate(problem, state.param)
        if stop := self.start_at(problem, state, residual):
            return stop
        if jacobian is not None:
            self.keep_jacobian(problem, state, jacobian)
        return self.prepare_step(problem, state)

    def start_at(self, problem: Problem, state: LeastSquaresState, residual: Vector) -> Stop | None:
        """Put the residuals at the start in the state, and stop if they are of no use."""
        if problem.box is not None and problem.box.fixed.any():
            state.fixed = problem.box.fixed
        if not residual.size:
            raise ReturnValueError("the residual function returned no values")
        state.residual, state.cost = residual, self.loss.cost(residual)
        state.started = True  # the residuals are kept even if the budget ends in the Jacobian
        return None if state.cost < math.inf else self.no_start(state)

    def prepare_step(self, problem: Problem, state: LeastSquaresState) -> Stop | None:
        """Get the Jacobian if need be, fill ``state.workspace``, and test for convergence."""
        raise NotImplementedError

    def evaluate(self, problem: Problem, x: Vector) -> tuple[Vector, Any]:
        """The residuals, and the Jacobian too if the problem gives both in one call."""
        if problem.defines("residual_and_jacobian"):
            return problem.residual_and_jacobian(x)
        return problem.residual(x), None

    def differentiate(self, problem: Problem, state: LeastSquaresState) -> Any:
        """The Jacobian at the state's point."""
        x = state.param
        jacobian = problem.jacobian(x, state.residual)
        if not state.noise_norm:
            return jacobian
        # Noise that is large beside the residuals may be slight beside the terms that they are of.
        for _ in range(2):
            if not problem.log.differences.take_magnitude("residual", x, largest_term(jacobian, x)):
                break
            jacobian = problem.jacobian(x, state.residual)
        return without_mere_noise(problem, state, jacobian, x)

    def keep_jacobian(self, problem: Problem, state: LeastSquaresState, jacobian: Any) -> None:
        """Put the Jacobian at ``state.param`` in the state."""
        shape = state.residual.size, state.param.size
        if jacobian is None:  # its function failed, under on_error="reject"
            jacobian = np.full((shape[0], 1), np.nan).repeat(shape[1], axis=1)
        elif jacobian.shape != shape:
            raise ReturnValueError(
                f"the Jacobian must have a row for each residual and a column for each variable, "
                f"{shape}, but its shape is {jacobian.shape}"
            )
        state.jacobian = jacobian
        state.jacobian_error = problem.log.differences.error("residual") or rank.EXACT

    def model_of(self, jacobian: Any, residual: Vector) -> LinearModel:
        """The linear model of the loss."""
        weights = self.loss.weights(residual)
        if type(jacobian) is np.ndarray:
            m, n = jacobian.shape
            if n > 1000:
                mend = "make the Jacobian sparse, or pass jac_sparsity"
                _checks.fits_in_memory(f"a dense fit of {n} variables", 8 * n * n, mend)
            # An n by n triangle is a waste on far fewer rows, which bound the iterations instead.
            if n <= 200 or n <= 4 * m:
                return DenseModel(jacobian, residual, weights)
        from basin.solvers.least_squares.sparse_model import SparseModel

        return SparseModel(jacobian, residual, weights)

    def no_start(self, state: LeastSquaresState) -> Stop:
        """Why the starting point is of no use."""
        bad = np.flatnonzero(~np.isfinite(state.residual))
        if state.evaluation_log.failures:
            cause = f"the function failed with {state.evaluation_log.failures[0].message}"
        elif bad.size:
            kept = state.evaluation_log.kept
            first = bad[0] if kept is None else np.flatnonzero(kept)[bad[0]]
            cause = f"residual {first} is {state.residual[bad[0]]}"
            cause += f", and {bad.size - 1} more are not finite" if bad.size > 1 else ""
            if state.evaluation_log.kept is None and np.isnan(state.residual[bad]).any():
                cause += ". If data are missing or masked there, pass nan_policy='omit'"
        else:
            cause = "the sum of the squared residuals overflows"
        return Stop(
            TerminationReason.NO_FINITE_VALUE, f"no finite value at the starting point: {cause}"
        )

    def result_fields(self, state: LeastSquaresState) -> dict[str, Any]:
        residual, jacobian = state.left_behind or (state.residual, state.jacobian)
        fields = {"residuals": residual.copy(), "jac": jacobian}
        if jacobian is None:
            return fields
        if type(jacobian) is not np.ndarray and state.param.size > rank.LARGEST_SPARSE_COVARIANCE:
            return fields
        model = state.workspace
        if state.left_behind is not None or not isinstance(model, LinearModel):
            model = self.model_of(jacobian, residual)
        if state.fixed is not None:
            model = model.restricted(state.fixed)
        return fields | self._uncertainty(state, model, residual, jacobian)

    def _uncertainty(
        self, state: LeastSquaresState, model: Any, residual: Vector, jacobian: Any
    ) -> dict[str, Any]:
        n, error, norms = state.param.size, state.jacobian_error, model.norms
        if state.fixed is not None:
            norms = np.where(state.fixed, 0.0, norms)
        held = n - sum([norm > 0 for norm in norms.tolist()])
        if isinstance(model, DenseModel):
            spectrum = state.deficiency(model, jacobian, residual, state.best_param, error)
        else:
            spectrum = rank.sparse_spectrum(model.unit_matrix, ~(norms > 0), error)
        found = int((n if spectrum is None else spectrum.rank) - held)
        variance = 1.0
        if not self.absolute_sigma:
            freedom = residual.size - found
            variance = self.loss.variance(residual, freedom) if freedom > 0 else math.inf
        if spectrum is None:
            covariance, stderr = model.covariance(variance)
            if not held and variance < math.inf:
                return {"covariance": covariance, "stderr": stderr, "rank": found}
            unknown = np.zeros(n, bool)
        else:
            covariance, unknown = rank.pseudo_covariance(spectrum, norms, variance)
        unknown |= ~(norms > 0) | (variance == math.inf)
        fixed = np.zeros(n, bool) if state.fixed is None else state.fixed
        stderr = rank.mark(covariance, unknown, fixed)
        return {"covariance": covariance, "stderr": stderr, "rank": found}


@np.errstate(all="ignore")
def largest_term(jacobian: Any, x: Vector) -> float:
    """The largest product of a parameter and a derivative by it."""
    return float(abs(jacobian * x).max())


@np.errstate(all="ignore")
def without_mere_noise(problem: Problem, state: LeastSquaresState, jacobian: Any, x: Vector) -> Any:
    """A dense Jacobian at ``x``, with zeros for the columns that the noise accounts for."""
    if type(jacobian) is not np.ndarray:
        return jacobian
    noise = state.column_noise(x)
    if (box := problem.box) is not None:  # differences to one side have √13 times the noise
        steps = problem.log.differences.central_steps("residual", x)
        noise = np.where(np.minimum(x - box.lower, box.upper - x) < steps, 13**0.5 * noise, noise)
    return np.where(np.linalg.norm(jacobian, axis=0) <= rank.NOISE_MARGIN * noise, 0.0, jacobian)


def take_noise(problem: Problem, state: LeastSquaresState, noise: Noise) -> bool:
    """Have the differences at the state's point suit ``noise``, and tell if that changes them."""
    changed = suit_differences(problem, state.param, state.residual, noise)
    if problem.log.differences.noise("residual") and noise.kind not in ("flat", "unknown"):
        state.noise_norm = float(np.linalg.norm(noise.levels))
    return changed


def not_finite(problem: Problem, columns: Mask) -> Stop:
    """The stop for a Jacobian with NaN or inf in these columns."""
    variable = problem.log.space.label(int(np.argmax(columns)))
    return Stop(
        TerminationReason.SOLVER_FAILED,
        f"the derivative of the residuals by {variable} is not finite",
    )
