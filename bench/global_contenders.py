"""The contenders of the benchmark of global search. Each is called again until its trial is over.

All get the box and the budget, and no guess. Those that want a start take a random one.
"""

import logging
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike

import basin
from basin._typing import Vector
from bench.global_problems import Problem


class TrialOverError(Exception):
    """Ends a contender that would go past its budget."""


class Trial:
    """A problem that counts its evaluations, and keeps the least value within the budget."""

    def __init__(self, problem: Problem, budget: int) -> None:
        self.function, self.lower, self.upper = problem
        self.n, self.left, self.best = problem.n, budget, math.inf
        self.bounds = list(zip(self.lower.tolist(), self.upper.tolist(), strict=True))

    def __call__(self, x: ArrayLike) -> float:
        if not self.left:
            raise TrialOverError
        return self.leniently(x)

    def leniently(self, x: ArrayLike) -> float:
        """The value, for a compiled contender that no exception may pass through."""
        value = self.function(np.minimum(np.maximum(x, self.lower), self.upper))
        if self.left:
            self.left, self.best = self.left - 1, min(self.best, value)
        return value

    def in_unit_cube(self, shares: Vector) -> float:
        """The value, for a contender that wants its variables scaled alike."""
        return self(self.lower + shares * (self.upper - self.lower))

    def start(self, seed: int) -> Vector:
        return np.random.default_rng(seed).uniform(self.lower, self.upper)


class Contender(NamedTuple):
    """``run(trial, seed)``, and the least and most evaluations a variable that it is meant for."""

    label: str
    run: Callable[[Trial, int], object]
    least: float = 0
    most: float = math.inf


def _minion(algorithm: str, members_a_variable: Callable[[float], float] | None = None) -> Callable:
    def run(trial: Trial, seed: int) -> None:
        import minionpy

        def values(points: list[list[float]]) -> list[float]:
            return [trial.leniently(x) for x in points]

        options = None
        if members_a_variable is not None:
            size = trial.n * members_a_variable(trial.left / trial.n)
            options = {"population_size": max(round(size), 10)}
        budget = {"maxevals": trial.left, "seed": seed, "options": options}
        minionpy.Minimizer(values, trial.bounds, algo=algorithm, **budget).optimize()

    return run


def biteopt(trial: Trial, seed: int) -> None:
    from fcmaes import bitecpp

    box, random = scipy.optimize.Bounds(trial.lower, trial.upper), np.random.default_rng(seed)
    bitecpp.minimize(trial.leniently, box, max_evaluations=trial.left, rg=random)


def scipy_evolution(trial: Trial, seed: int) -> None:
    """With a population that leaves it 40 generations or more, and no stop before the budget."""
    popsize = min(max(trial.left // (40 * trial.n), 2), 15)
    options = {"popsize": popsize, "maxiter": trial.left, "tol": 1e-12, "polish": False}
    scipy.optimize.differential_evolution(trial, trial.bounds, rng=seed, **options)


def pycma_bipop(trial: Trial, seed: int) -> None:
    import cma

    random = np.random.default_rng(seed)
    options = {"bounds": [0, 1], "seed": seed, "verbose": -9, "verb_log": 0, "signals_filename": ""}
    cma.fmin2(
        trial.in_unit_cube,
        lambda: random.uniform(size=trial.n),
        0.25,
        options,
        restarts=9,
        bipop=True,
    )


def dycors(trial: Trial, seed: int) -> None:
    """With the design and the model of its authors, and values capped at their median."""
    from poap.controller import SerialController
    from pySOT import experimental_design, optimization_problems, strategy, surrogate

    np.random.seed(seed)  # noqa: NPY002, since it draws from the global generator
    n, box = trial.n, optimization_problems.OptimizationProblem()
    box.dim, box.lb, box.ub = n, np.zeros(n), np.ones(n)
    box.int_var, box.cont_var = np.array([], int), np.arange(n)
    design = experimental_design.SymmetricLatinHypercube(n, 2 * (n + 1))
    model = surrogate.RBFInterpolant(n, box.lb, box.ub, surrogate.median_capping)
    controller = SerialController(trial.in_unit_cube)
    budget = max(trial.left, design.num_pts + 1)
    controller.strategy = strategy.DYCORSStrategy(budget, box, design, model)
    controller.run()


def bads(trial: Trial, seed: int) -> None:
    from pybads import BADS

    logging.getLogger("BADS").disabled = True
    ones = np.ones(trial.n)
    x0 = np.random.default_rng(seed).uniform(0.05, 0.95, trial.n)
    options = {"max_fun_evals": trial.left, "random_seed": seed, "display": "off"}
    options["uncertainty_handling"] = False
    BADS(
        trial.in_unit_cube, x0, 0 * ones, ones, 0.05 * ones, 0.95 * ones, options=options
    ).optimize()


def _basin(**options: Any) -> Callable[[Trial, int], object]:
    def run(trial: Trial, seed: int) -> None:
        given = {"bounds": trial.bounds, "max_evals": trial.left, "seed": seed}
        basin.minimize(trial, trial.start(seed), **given, **options)

    return run


def search(trial: Trial, seed: int) -> None:
    """From a random point like the others, since the middle of some boxes is special."""
    basin.search(trial, trial.bounds, x0=trial.start(seed), max_evals=trial.left, seed=seed)


PEERS = {
    "jso": Contender("minionpy, jSO", _minion("jSO"), 200),
    # jSO's own population is meant for 10,000 evaluations a variable.
    "jso-sized": Contender(
        "minionpy, jSO with a population for the budget",
        _minion("jSO", lambda budget: 0.2 * math.sqrt(budget)),
        200,
    ),
    "arrde": Contender("minionpy, ARRDE", _minion("ARRDE")),
    "biteopt": Contender("fcmaes, BiteOpt", biteopt),
    "scipy": Contender("SciPy, differential evolution", scipy_evolution),
    "pycma": Contender("pycma, BIPOP", pycma_bipop),
    "dycors": Contender("pySOT, DYCORS", dycors, most=20),
    "bads": Contender("PyBADS", bads, most=20),
}
OURS = {
    "evolution": Contender(
        "basin, differential evolution", _basin(method="differential-evolution")
    ),
    "bipop": Contender("basin, BIPOP", _basin(restarts="bipop")),
    "search": Contender("basin.search", search),
}
CONTENDERS = PEERS | OURS
