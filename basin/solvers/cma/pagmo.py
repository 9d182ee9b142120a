"""The CMA-ES of pagmo (Biscani and Izzo 2020), for results that compare with that library's.

It is the algorithm of Hansen's tutorial, whose equation numbers are given, with positive weights
only, a start that fills a box, a cap on the growth of σ, and stop tests of its own.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from basin import _checks
from basin._core.linalg.ranking import ranking
from basin._typing import Matrix, Vector
from basin.framework.criteria import Criterion
from basin.framework.problem.problem import Problem
from basin.framework.random import RandomStream, seed_for
from basin.framework.solver import Solver, StoredPoints
from basin.framework.space.box import Box
from basin.framework.state import State
from basin.framework.termination import ALL_FIXED, Stop, TerminationReason
from basin.sampling.sampler import whole_rounds
from basin.solvers.cma.parameters import Parameters, parameters

LEAST_POPSIZE = 5
_LEAST_WIDTH = 1e-6
_LEAST_EIGENVALUE = 1e-20


class PagmoState(State):
    """The state of :class:`PagmoCmaEs`. ``param`` is the mean, which is never evaluated.

    Attributes:
        region: The box that the first population fills, and whose widths scale the first steps.
        population: The last generation, in the order drawn. It and its ``costs`` may be set
            before the start, in place of a drawn one.
        basis, lengths: B and the diagonal of D, as of the last decomposition of C.
        steps: The rows y of the generation that comes next.
    """

    random: RandomStream
    steps: Matrix

    def __init__(self, x0: Vector, region: Box, popsize: int, sigma: float) -> None:
        super().__init__(x0)
        n = self.param.size
        self.popsize = _checks.whole_number("popsize", popsize, LEAST_POPSIZE)
        doubles = 6 * n * n + 6 * n * self.popsize
        what = f"pagmo's CMA-ES with {n} variables and {self.popsize} points"
        _checks.fits_in_memory(what, doubles, 'use method="cma-es" with covariance="diagonal"')
        self.sigma = _checks.positive("sigma0", sigma)
        self.region = region
        with np.errstate(over="ignore"):
            self.lengths = np.maximum(region.upper - region.lower, _LEAST_WIDTH)
        _checks.every("the first box's width", self.lengths, self.lengths < 1e100, "below 1e100")
        self.first_spread = self.sigma * self.lengths.max().item()
        self.basis = np.eye(n)
        self.covariance = np.diag(self.lengths**2)
        self.p_sigma, self.p_c = np.zeros(n), np.zeros(n)
        self.population, self.costs = np.empty((0, n)), np.empty(0)
        self.generation = self.decomposed_at = 0

    @property
    def last_step(self) -> float:
        """The distance of the next generation's last point from the mean."""
        return self.sigma * math.hypot(*self.steps[-1].tolist())

    @property
    def cost_range(self) -> float:
        """The worst cost of the population minus the best: NaN if one of them is."""
        return self.costs.max().item() - self.costs.min().item()

    def details(self) -> dict[str, Any]:
        return {
            "sigma": self.sigma,
            "mean": self.param.copy(),
            "stds": self.sigma * np.sqrt(np.abs(self.covariance.diagonal())),
            "axis_lengths": np.sort(self.lengths),
        }


class PagmoTolerance(Criterion):
    """Stop when the last sample's step is below ``xtol``, or the costs lie within ``ftol``."""

    needs = ("region",)

    def __init__(self, xtol: float = 1e-6, ftol: float = 1e-6) -> None:
        self.xtol, self.ftol = _checks.tolerance("xtol", xtol), _checks.tolerance("ftol", ftol)

    def check(self, state: Any) -> Stop | None:
        if not state.started:
            return None
        if (step := state.last_step) < self.xtol:
            message = f"the last sample's step is {step:.3g}, below the tolerance {self.xtol:.3g}"
            return Stop(TerminationReason.PARAM_TOLERANCE, message)
        if (gap := state.cost_range) < self.ftol:
            message = f"the values lie within {gap:.3g}, inside the tolerance {self.ftol:.3g}"
            return Stop(TerminationReason.COST_TOLERANCE, message)
        return None


class PagmoCmaEs(Solver[PagmoState]):
    """Samples are clamped to the problem's bounds, if it has any, and learnt from as clamped.

    Each of the four learning rates is in [0, 1], or else None or -1 for its default.
    """

    state_type = PagmoState
    handles_bounds = True

    def __init__(
        self,
        seed: int | None = None,
        *,
        cc: float | None = None,
        cs: float | None = None,
        c1: float | None = None,
        cmu: float | None = None,
    ) -> None:
        self.seed = None if seed is None else _checks.whole_number("seed", seed)
        rates = {"c_c": ("cc", cc), "c_sigma": ("cs", cs), "c_1": ("c1", c1), "c_mu": ("cmu", cmu)}
        checked = {symbol: _rate(*given) for symbol, given in rates.items()}
        self._rates: dict[str, Any] = {k: rate for k, rate in checked.items() if rate is not None}

    def default_criteria(self) -> list[Criterion]:
        return [PagmoTolerance()]

    def init(self, problem: Problem, state: PagmoState) -> Stop | None:
        state.seed = seed_for(self.seed, state.seed)
        state.random = RandomStream(state.seed)
        if problem.box is not None and problem.box.fixed.all():
            state.cost = problem.cost(state.param)
            return ALL_FIXED
        if not state.costs.size:
            state.popsize = whole_rounds(state.popsize, problem.batch_size)
            region, shares = state.region, state.random.uniform((state.popsize, state.param.size))
            points = region.clip(region.lower + shares * (region.upper - region.lower))
            points[0] = state.param
            state.population, state.costs = points, problem.cost_batch(points)
        state.param = state.population[ranking(state.costs)[0]].copy()
        _sample(state)
        return None

    def next_iter(self, problem: Problem, state: PagmoState) -> Stop | None:
        spread = state.sigma * state.lengths.max().item()
        if spread > 1e20 * state.first_spread or spread > 1e150:
            message = f"the steps grew to {spread:.3g}: the objective seems to have no minimum"
            return Stop(TerminationReason.UNBOUNDED, message)
        steps = state.steps
        points = state.param + state.sigma * steps  # (40)
        if problem.box is not None:
            drawn, points = points, problem.box.clip(points)
            steps = np.where(points == drawn, steps, (points - state.param) / state.sigma)
        state.population, state.costs = points, problem.cost_batch(points)

        constants = self._parameters(state)
        with _one_blas_thread(state):
            _adapt(state, constants, steps[ranking(state.costs)[: state.popsize // 2]])
            rate = constants.c_1 + constants.c_mu
            if (state.generation - state.decomposed_at) * 10 * state.param.size * rate > 1:
                _decompose(state)
            _sample(state)
        if problem.box is not None:
            state.param = problem.box.clip(state.param)  # It can leave the box only by rounding.
        return None

    def _catch_up(self, problem: Problem, state: PagmoState, stored: StoredPoints) -> bool:
        """Take the latest points as the population, and their spread as the step size."""
        points, costs = stored.points[-state.popsize :], stored.costs[-state.popsize :]
        if len(points) < state.popsize:
            return False
        state.population, state.costs = points.copy(), costs.copy()
        state.sigma, state.basis = 1.0, np.eye(state.param.size)
        state.lengths = np.maximum(points.std(axis=0), math.sqrt(_LEAST_EIGENVALUE))
        state.covariance = np.diag(state.lengths**2)
        state.p_sigma[:], state.p_c[:], state.started = 0, 0, False
        return True

    def _parameters(self, state: PagmoState) -> Parameters:
        # With an even λ, the usual weights are pagmo's ln(µ + 1/2) - ln i.
        usual = parameters(state.param.size, state.popsize // 2 * 2, False, False, boost=0)
        if not self._rates:
            return usual
        d_sigma = usual.d_sigma - usual.c_sigma + self._rates.get("c_sigma", usual.c_sigma)
        return dataclasses.replace(usual, d_sigma=d_sigma, **self._rates)


def _sample(state: PagmoState) -> None:
    z = state.random.normal((state.popsize, state.param.size))  # (38)
    state.steps = (z * state.lengths) @ state.basis.T  # (39)


def _adapt(state: PagmoState, constants: Parameters, elite: Matrix) -> None:
    """Learn from the steps of the µ best points, best first."""
    n, mu_eff, weights = state.param.size, constants.mu_eff, constants.weights[: len(elite)]
    c_sigma, c_c, c_1, c_mu = constants.c_sigma, constants.c_c, constants.c_1, constants.c_mu
    state.generation += 1

    weighted = np.array(weights)[:, np.newaxis] * elite
    step = weighted.sum(axis=0)  # (41)
    state.move_to(state.param + state.sigma * step, math.nan)  # (42)

    whitened = state.basis @ (step @ state.basis / state.lengths)
    state.p_sigma *= 1 - c_sigma
    state.p_sigma += math.sqrt(c_sigma * (2 - c_sigma) * mu_eff) * whitened  # (43)
    length = math.hypot(*state.p_sigma.tolist())
    h = length * length / n < (2 + 4 / (n + 1)) * (1 - (1 - c_sigma) ** (2 * state.generation))
    state.p_c = (1 - c_c) * state.p_c + h * math.sqrt(c_c * (2 - c_c) * mu_eff) * step  # (45)

    state.covariance *= 1 - c_1 - c_mu + c_1 * (1 - h) * c_c * (2 - c_c)
    state.covariance += np.outer(c_1 * state.p_c, state.p_c) + (c_mu * weighted.T) @ elite  # (47)

    growth = min(0.6, c_sigma / constants.d_sigma * (length / constants.chi - 1))
    state.sigma = max(state.sigma * math.exp(growth), 1e-300)  # (44), kept from reaching 0


def _decompose(state: PagmoState) -> None:
    """Refresh B and D. If that fails, the old ones stay."""
    state.decomposed_at = state.generation
    state.covariance = (state.covariance + state.covariance.T) / 2
    with contextlib.suppress(np.linalg.LinAlgError):
        eigenvalues, state.basis = np.linalg.eigh(state.covariance)
        state.lengths = np.sqrt(np.maximum(eigenvalues, _LEAST_EIGENVALUE))


@contextlib.contextmanager
def _one_blas_thread(state: PagmoState) -> Iterator[None]:
    """More threads would change the bits, and spin during the evaluations."""
    from basin.evaluation.blas import BLAS_LIMIT

    if state.param.size >= 16:
        BLAS_LIMIT.hold(state, 1)
    try:
        yield
    finally:
        BLAS_LIMIT.release(state)


def _rate(name: str, value: Any) -> float | None:
    if value is None or (rate := _checks.real_number(name, value)) == -1:
        return None
    if not 0 <= rate <= 1:
        raise ValueError(f"{name} must be between 0 and 1, or -1 for its default, not {value!r}")
    return rate
