"""How many evaluations CMA-ES needs, and how often it succeeds: ``python -m bench.cma_quality``.

These are counts, so they do not depend on the machine or its load.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

import basin
from basin import testfunctions
from bench.cma_peers import Task, ours, pycma, pycma_search
from bench.measure import print_table
from problems.cma import CONSTRAINED, ellipsoid, ellipsoid_on_bounds
from problems.cma_reference import Array

SEEDS = range(1, 12)
TARGET = 1e-8


class Watched:
    """An objective that remembers how many calls it took to reach the target."""

    def __init__(self, objective: Callable[[Array], float]) -> None:
        self.objective = objective
        self.calls = 0
        self.reached_at = np.inf

    def __call__(self, x: Array) -> float:
        self.calls += 1
        value = self.objective(np.asarray(x))
        if value <= TARGET:
            self.reached_at = min(self.reached_at, self.calls)
        return value


def median_evaluations(
    run: Callable[[Task], object], objective: Callable[[int], Any], x0: Array
) -> float:
    """The median over seeds, in which a run that misses the target counts as endless."""
    counts = []
    for seed in SEEDS:
        watched = Watched(objective(seed))
        run(Task(watched, x0, 10**6, seed, TARGET))
        counts.append(watched.reached_at)
    return float(np.median(counts))


def unbounded() -> None:
    print(f"Median evaluations to reach {TARGET:g}, over {len(SEEDS)} seeds\n")
    rows = []
    for n in (10, 40):
        problems: dict[str, tuple[Callable[[int], Any], float]] = {
            "sphere": (lambda seed: lambda x: x @ x, 1.0),
            "rotated ellipsoid": (lambda seed, n=n: ellipsoid(n, seed), 1.0),
            "Rosenbrock": (lambda seed: testfunctions.rosenbrock, 0.0),
        }
        for name, (objective, start) in problems.items():
            own, peer = (
                median_evaluations(run, objective, np.full(n, start)) for run in (ours(), pycma)
            )
            rows.append([name, n, own, peer, own / peer])
    print_table(["function", "n", "basin", "pycma", "ratio"], rows)


def bounded() -> None:
    print("The same for a rotated ellipsoid whose optimum is on the boundary of [0, 5]¹⁰\n")

    def peer(task: Task) -> None:
        pycma_search(task, bounds=[0, 5], ftarget=TARGET).optimize(task.objective)

    rows = []
    for name, active in {"a face": 1, "5 faces": 5, "a corner": 10}.items():
        own, other = (
            median_evaluations(
                run, lambda seed, k=active: ellipsoid_on_bounds(10, k, seed), np.full(10, 2.5)
            )
            for run in (ours(bounds=[(0, 5)] * 10), peer)
        )
        rows.append([name, own, other, own / other])
    print_table(["optimum on", "basin", "pycma", "ratio"], rows)


def constrained() -> None:
    print("Constrained problems from random starts: feasible and within 1e-6 of the optimum\n")
    rows = []
    for name, problem in CONSTRAINED.items():
        results = [
            basin.minimize(
                problem.cost,
                np.random.default_rng(seed).uniform(*np.transpose(problem.bounds)),
                bounds=problem.bounds,
                constraints=NonlinearConstraint(problem.inequalities, -np.inf, 0),
                seed=seed,
            )
            for seed in range(10)
        ]
        solved = sum(
            max(problem.inequalities(r.x)) <= 0 and abs(r.fun / problem.optimum - 1) <= 1e-6
            for r in results
        )
        rows.append([name, f"{solved} of 10", float(np.median([r.nfev for r in results]))])
    print_table(["problem", "solved", "median evaluations"], rows)


def noisy() -> None:
    print("Median true value at the result, on a sphere with N(0, 0.1²) added\n")

    def true_value(n: int, budget: int, seed: int, noise: str | None) -> float:
        random = np.random.default_rng(seed)
        options = {"sigma": 1, "seed": seed, "max_evals": budget, "noise": noise}
        x = basin.minimize(lambda x: x @ x + 0.1 * random.normal(), np.ones(n), **options).x
        return float(x @ x)

    rows = []
    for n, budget in [(5, 5000), (10, 20_000), (10, 100_000)]:
        plain, handled = (
            float(np.median([true_value(n, budget, seed, noise) for seed in SEEDS]))
            for noise in (None, "reevaluate")
        )
        rows.append([n, budget, plain, handled, plain / handled])
    print_table(["n", "budget", "no handling", '"reevaluate"', "ratio"], rows)


def integers() -> None:
    counts = []
    for seed in range(10):
        random = np.random.default_rng(seed)
        centre = np.r_[random.integers(-3, 4, 10), random.uniform(-3, 3, 10)]
        order = random.permutation(20)
        result = basin.minimize(
            ellipsoid(20, None, centre[order]),
            np.zeros(20),
            sigma=2,
            integrality=order < 10,
            seed=seed,
            target=TARGET,
        )
        counts += [result.nfev] if result.fun <= TARGET else []
    print(
        f"An ellipsoid of 10 integer and 10 real variables is solved in {len(counts)} of 10 seeds,"
        f" with a median of {np.median(counts):,.0f} evaluations.\n"
    )


PARTS = {part.__name__: part for part in (unbounded, bounded, constrained, noisy, integers)}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
