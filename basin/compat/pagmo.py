"""A stand-in for ``pygmo.cmaes``, which pygmo takes as a user-defined algorithm.

Its update is pagmo's, but its random numbers are basin's, so the same seed gives another run. Its
log lines are taken after each generation, where pagmo's are taken before.

Without pygmo, the same algorithm is ``method="pagmo-cma-es"`` in :func:`basin.minimize`. Its first
population is ``x0`` and points drawn uniformly between the bounds; where a side is open, or
``sigma`` is given, within ``sigma`` of ``x0``. Its options are those of :class:`cmaes`, but for
``memory``, and with these differences:

- ``popsize`` is the number of points in a generation: by default 4 + ⌊3 ln n⌋, and at least 5.
- ``gen`` has no limit by default or, with no budget at all, is 100 + 150 (n + 3)² / √popsize.
- ``cc``, ``cs``, ``c1`` and ``cmu`` are each in [0, 1], and automatic by default.
- ``xtol`` and ``ftol`` may be spelt ``tol_x`` and ``tol_fun``. Both are absolute, as in pagmo, so
  they must suit the scale of your problem.
- ``force_bounds`` is True by default. With bounds, False is refused.
"""

import copy
from typing import Any

import numpy as np

import basin
from basin import _checks
from basin._typing import Matrix, Vector
from basin.framework.random import seed_for
from basin.framework.space.box import Box
from basin.solvers.cma.pagmo import LEAST_POPSIZE, PagmoCmaEs, PagmoState, PagmoTolerance

__all__ = ["cmaes"]

_Line = tuple[int, int, float, float, float, float]
_COLUMNS = ("Gen:", "Fevals:", "Best:", "dx:", "df:", "sigma:")


class cmaes:
    """pagmo's CMA-ES, for ``pygmo.algorithm(cmaes(gen=500))``. Its random numbers are basin's.

    Args:
        gen: The most generations of one ``evolve``.
        cc, cs, c1, cmu: The learning rates of the two paths, and of the rank-one and rank-µ
            updates. -1 takes the default.
        sigma0: The first step size, as a share of the width between the bounds.
        ftol: Stop when the population's values lie within this.
        xtol: Stop when the last sample's step is shorter than this.
        memory: Whether the next ``evolve`` goes on with what this one has learnt.
        force_bounds: Whether samples are clamped to the bounds, which otherwise only set the start.
        seed: Fixes the sequence of runs.
    """

    def __init__(
        self,
        gen: int = 1,
        cc: float = -1,
        cs: float = -1,
        c1: float = -1,
        cmu: float = -1,
        sigma0: float = 0.5,
        ftol: float = 1e-6,
        xtol: float = 1e-6,
        memory: bool = False,
        force_bounds: bool = False,
        seed: int | None = None,
    ) -> None:
        self._gen = _checks.whole_number("gen", gen)
        self._rates = {"cc": cc, "cs": cs, "c1": c1, "cmu": cmu}
        self._solver = PagmoCmaEs(None, **self._rates)
        self._sigma0 = _checks.positive("sigma0", sigma0)
        self._tolerance = PagmoTolerance(xtol, ftol)
        self._memory = _checks.flag("memory", memory)
        self._force_bounds = _checks.flag("force_bounds", force_bounds)
        self._state: PagmoState | None = None
        self._bfe: Any = None
        self._verbosity = 0
        self._log: list[_Line] = []
        self.set_seed(seed_for() % 2**32 if seed is None else seed)

    def evolve(self, pop: Any) -> Any:
        """A copy of the ``pygmo.population`` whose members are the last generation."""
        region, pop = _box_of(pop), copy.deepcopy(pop)
        state = self._state_for(pop, region)
        problem = _Members(pop, state, self._bfe, region if self._force_bounds else None)
        log = _Log(self._verbosity)
        basin.Executor(
            problem,
            self._solver,
            state,
            terminate_on=[self._tolerance, basin.MaxIter(state.nit + self._gen)],
            observers=[log] if self._verbosity else [],
        ).run()
        self._log = log.lines
        self._state = state if self._memory and state.generation else None
        return pop

    def _state_for(self, pop: Any, region: Box) -> PagmoState:
        points, state = pop.get_x(), self._state
        if state is None or state.population.shape != points.shape:
            state = PagmoState(region.lower, region, len(pop), self._sigma0)
            state.seed = self._seed + (self._runs << 64)  # Each run has numbers of its own.
            self._runs += 1
        state.population, state.costs = points, pop.get_f()[:, 0].copy()
        return state

    def get_name(self) -> str:
        """The name under which pygmo prints this algorithm."""
        return "CMA-ES: pagmo's variant, by basin"

    def get_extra_info(self) -> str:
        """The settings, as pygmo prints them."""
        settings = {
            "Generations": self._gen,
            **{name: "auto" if rate in (-1, None) else rate for name, rate in self._rates.items()},
            "sigma0": self._sigma0,
            "Stopping xtol": self._tolerance.xtol,
            "Stopping ftol": self._tolerance.ftol,
            "Memory": self._memory,
            "Verbosity": self._verbosity,
            "Force bounds": self._force_bounds,
            "Seed": self._seed,
        }
        return "\n".join(f"\t{name}: {value}" for name, value in settings.items())

    def set_seed(self, seed: int) -> None:
        """Start the sequence of runs again from ``seed``."""
        self._seed, self._runs = _checks.whole_number("seed", seed), 0

    def get_seed(self) -> int:
        """The seed that was given or drawn."""
        return self._seed

    def set_verbosity(self, level: int) -> None:
        """Print and log a line every ``level`` generations; 0 is never."""
        self._verbosity = _checks.whole_number("level", level)

    def get_log(self) -> list[_Line]:
        """The last run's generation, evaluations, best value, step, range of values and σ.

        Each line is taken after its generation, where pagmo's are taken before.
        """
        return list(self._log)

    def set_bfe(self, b: Any) -> None:
        """Evaluate each generation with this ``pygmo.bfe``, as on several processes."""
        self._bfe = _checks.function("b", b)


def _box_of(pop: Any) -> Box:
    """The bounds of a population's problem, once it is known to suit the algorithm."""
    problem = pop.problem
    if problem.get_nobj() != 1 or problem.get_nc():
        raise ValueError(
            f"cmaes needs one objective and no constraints, but {problem.get_name()} has "
            f"{problem.get_nobj()} and {problem.get_nc()}: wrap it in pygmo.decompose or "
            "pygmo.unconstrain"
        )
    if len(pop) < LEAST_POPSIZE:
        raise ValueError(f"cmaes needs a population of at least {LEAST_POPSIZE}, not {len(pop)}")
    lower, upper = problem.get_bounds()
    _checks.every("the lower bounds", lower, np.isfinite(lower), "finite")
    _checks.every("the upper bounds", upper, np.isfinite(upper), "finite")
    return Box(lower, upper, lower.size)


class _Members:
    """Evaluates by writing into the population, so that pygmo counts and keeps its champion."""

    def __init__(self, pop: Any, state: PagmoState, bfe: Any, box: Box | None) -> None:
        self._pop, self._state, self._bfe = pop, state, bfe
        if box is not None:
            self.lower, self.upper = box.lower, box.upper

    def cost_batch(self, points: Matrix) -> Vector:
        pop = self._pop
        if pop.problem.is_stochastic():
            pop.problem.set_seed(int(self._state.random.uniform(1)[0] * 2**32))
        if self._bfe is None:
            for i, x in enumerate(points):
                pop.set_x(i, x)
        else:
            for i, cost in enumerate(self._bfe(pop.problem, points.ravel())):
                pop.set_xf(i, points[i], [cost])
        return pop.get_f()[: len(points), 0]


class _Log(basin.Observer):
    """Prints and keeps the figures of every ``verbosity``-th generation, from the first."""

    def __init__(self, verbosity: int) -> None:
        self._verbosity = verbosity
        self.lines: list[_Line] = []

    def start(self, problem: basin.Problem, state: Any) -> None:
        self._first = state.nit

    def observe(self, problem: basin.Problem, state: Any) -> None:
        done = state.nit - self._first
        if (done - 1) % self._verbosity:
            return
        best = np.fmin.reduce(state.costs).item()
        line = (done, done * state.popsize, best, state.last_step, state.cost_range, state.sigma)
        if len(self.lines) % 50 == 0:
            print(*(f"{name:>14}" for name in _COLUMNS))
        print(*(f"{n:14d}" for n in line[:2]), *(f"{figure:14.6g}" for figure in line[2:]))
        self.lines.append(line)
