"""``basin.search`` beside SLSQP and pycma, on COCO's bbob-constrained.

    python -m bench.coco_constrained [--instances 7 8] [--contenders search ...] [--reuse]

The score is the share of 51 targets, 1e2 to 1e-8, that COCO's measure reaches: the excess over the
optimal value, plus the sum of the violations. An evaluation is one point, whichever functions are
called there. Each contender gets the box and COCO's feasible start, and is called again from a
random point until the budget is spent. Instances 2 to 4 are for tuning.
"""

import argparse
import contextlib
import itertools
import tempfile
import warnings
from collections.abc import Callable
from typing import NamedTuple

import cma
import cocoex
import joblib
import numpy as np
import scipy.optimize
from threadpoolctl import threadpool_limits

import basin
from basin._typing import Vector
from bench.coco_problems import TARGETS, Case, RunOver
from bench.coco_records import recorded, share
from bench.measure import print_table

BUDGETS, DIMENSIONS, FUNCTIONS = (200, 1000), (5, 10), range(1, 55)


class Run(NamedTuple):
    """The evaluation that reached each target, for those that were reached."""

    n: int
    hits: list[int]


class ConstrainedTrial:
    """A problem that notes when each target is reached, and ends the run when it is over."""

    def __init__(self, case: Case, budget: int) -> None:
        self._suite = cocoex.Suite(
            "bbob-constrained", f"instances:{case.instance}", f"dimensions:{case.n}"
        )
        problem = self._problem = self._suite.get_problem_by_function_dimension_instance(*case)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            problem._best_parameter("print")  # the only way in which the suite tells its optimum
            self._least = problem(np.loadtxt("._bbob_problem_best_parameter.txt"))
        self.n, self.left, self.budget, self.hits = case.n, budget, budget, list[int]()
        self.bounds = [(-5.0, 5.0)] * case.n
        self._known: dict[bytes, tuple[float, Vector]] = {}
        self._random, self._starts = np.random.default_rng(case.seed), 0

    def start(self) -> Vector:
        """COCO's start, and after that a random one."""
        self._starts += 1
        first = np.clip(self._problem.initial_solution, -5, 5)
        return first if self._starts == 1 else self._random.uniform(-5, 5, self.n)

    def outcome(self, x: Vector) -> tuple[float, Vector]:
        """The value and the constraints, which are at most 0 at a feasible point."""
        if not self.left or len(self.hits) == len(TARGETS):
            raise RunOver
        self.left -= 1
        value, constraints = float(self._problem(x)), np.array(self._problem.constraint(x))
        distance = max(value - self._least, 0) + np.maximum(constraints, 0).sum()
        reached = int(np.count_nonzero(distance <= TARGETS))
        self.hits += [self.budget - self.left] * (reached - len(self.hits))
        return value, constraints

    def remembered(self, x: Vector) -> tuple[float, Vector]:
        """The same for a peer that asks for the two apart, and so pays for a point only once."""
        if (key := np.asarray(x).tobytes()) not in self._known:
            self._known[key] = self.outcome(np.asarray(x))
        return self._known[key]


def slsqp(trial: ConstrainedTrial, seed: int) -> None:
    scipy.optimize.minimize(
        lambda x: trial.remembered(x)[0],
        trial.start(),
        method="SLSQP",
        bounds=trial.bounds,
        constraints={"type": "ineq", "fun": lambda x: -trial.remembered(x)[1]},
        options={"ftol": 1e-15, "maxiter": 1000},
    )


def pycma(trial: ConstrainedTrial, seed: int) -> None:
    cma.fmin_con2(
        lambda x: trial.remembered(x)[0],
        trial.start(),
        1.0,
        lambda x: trial.remembered(x)[1],
        options={"seed": seed, "verbose": -9, "verb_log": 0, "signals_filename": ""},
        kwargs_confit={"logging": 0},
    )


def _outputs(trial: ConstrainedTrial) -> Callable[[Vector], basin.Outputs]:
    def simulate(x: Vector) -> basin.Outputs:
        value, constraints = trial.outcome(x)
        return basin.Outputs(value, nonpositive=constraints)

    return simulate


def search(trial: ConstrainedTrial, seed: int) -> None:
    basin.search(_outputs(trial), trial.bounds, x0=trial.start(), max_evals=trial.left, seed=seed)


def cma_es(trial: ConstrainedTrial, seed: int) -> None:
    options = {"bounds": trial.bounds, "max_evals": trial.left, "seed": seed}
    basin.minimize(_outputs(trial), trial.start(), **options)


CONTENDERS = {"slsqp": slsqp, "pycma": pycma, "cma-es": cma_es, "search": search}
#: These plan for their budget, and so are run once for each.
_PLANNING = ("search",)


def run_one(name: str, case: Case, budget: int) -> Run:
    cocoex.log_level("error")
    trial = ConstrainedTrial(case, budget * case.n)
    quiet = warnings.catch_warnings(action="ignore")
    with threadpool_limits(1), quiet, contextlib.suppress(RunOver):
        for seed in itertools.count(case.seed):
            if not trial.left:
                break
            CONTENDERS[name](trial, seed)
    return Run(case.n, trial.hits)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--instances", nargs="+", type=int, default=[7])
    add("--contenders", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    add("--reuse", action="store_true", help="take the records of earlier runs")
    add("--jobs", type=int, default=1, help="how many processes to use")
    arguments = parser.parse_args()

    cases = [Case(*each) for each in itertools.product(FUNCTIONS, DIMENSIONS, arguments.instances)]
    rows = []
    for name in arguments.contenders:
        rows.append([name])
        for budget in BUDGETS:
            given = budget if name in _PLANNING else max(BUDGETS)
            work = (joblib.delayed(run_one)(name, case, given) for case in cases)
            label = "-".join(map(str, ["constrained", name, given, *arguments.instances]))
            reuse = arguments.reuse or (name not in _PLANNING and budget != BUDGETS[0])
            runs = [Run(*fields) for fields in recorded(label, work, reuse, arguments.jobs)]
            rows[-1].append(f"{share(runs, budget):.3f}")
    print_table(["bbob-constrained", *(f"{budget}n" for budget in BUDGETS)], rows)


if __name__ == "__main__":
    main()
