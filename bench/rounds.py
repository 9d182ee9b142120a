"""What many cores buy, in rounds of evaluations on BBOB with 10 variables, and on real workers.

    python -m bench.rounds [--cores 8 64] [--rounds 30 100 300] [--instances 7 8] [--workers]

A batch of m points takes ⌈m / P⌉ rounds on P cores. The score is the share of 51 targets that is
reached within so many rounds. ``search`` is given each number of rounds as its budget, and is also
read early, from its longest run. With ``--workers``, 32 threads sleep through their evaluations.
"""

import argparse
import contextlib
import itertools
import math
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import cma
import joblib
import numpy as np
from threadpoolctl import threadpool_limits

import basin
from basin._typing import Matrix, Vector
from basin.testfunctions import rosenbrock
from bench.coco_problems import TARGETS, Case, RunOver, bbob
from bench.measure import print_table

N = 10
BOX = [(-5.0, 5.0)] * N


class Outcome(NamedTuple):
    """The round in which each target was reached, and the share of the places that were used."""

    hits: list[int]
    busy: float


class Cores:
    """A vectorised objective that counts rounds, and ends the run when they are over."""

    def __init__(self, case: Case, cores: int, rounds: int) -> None:
        self.function, self.least = case.objective()
        self.cores, self.limit, self.rounds, self.points = cores, rounds, 0, 0
        self.hits: list[int] = []

    def __call__(self, points: Matrix) -> Vector:
        values = np.array([self.function(x) for x in points])
        for first in range(0, len(values), self.cores):
            if self.rounds == self.limit or len(self.hits) == len(TARGETS):
                raise RunOver
            part = values[first : first + self.cores]
            self.rounds, self.points = self.rounds + 1, self.points + part.size
            reached = int(np.count_nonzero(part.min() - self.least <= TARGETS))
            self.hits += [self.rounds] * (reached - len(self.hits))
        return values


def search(cores: Cores, seed: int) -> None:
    budget = cores.cores * cores.limit
    x0 = np.random.default_rng(seed).uniform(-4, 4, N)  # the middle is special in some functions
    basin.search(
        cores, BOX, x0=x0, max_evals=budget, batch_size=cores.cores, vectorized=True, seed=seed
    )


def pycma(cores: Cores, seed: int) -> None:
    random = np.random.default_rng(seed)
    options = {"seed": seed, "verbose": -9, "verb_log": 0, "signals_filename": ""}
    options["popsize"] = cores.cores * math.ceil(10 / cores.cores)
    cma.fmin2(
        None,
        lambda: random.uniform(-4, 4, N),
        2.0,
        options,
        restarts=20,
        parallel_objective=lambda points: cores(np.array(points)).tolist(),
    )


CONTENDERS: dict[str, Callable[[Cores, int], None]] = {"pycma": pycma, "search": search}


def run_one(name: str, case: Case, count: int, rounds: int) -> Outcome:
    cores = Cores(case, count, rounds)
    quiet = warnings.catch_warnings(action="ignore")
    with threadpool_limits(1), quiet, contextlib.suppress(RunOver):
        CONTENDERS[name](cores, case.seed)
    return Outcome(cores.hits, cores.points / (cores.rounds * count))


def rows_of(name: str, count: int, arguments: argparse.Namespace) -> list[list[object]]:
    """The longest run read at each number of rounds and, for ``search``, a run for each."""

    def outcomes(rounds: int) -> list[Outcome]:
        cases = bbob([N], arguments.instances)
        work = (joblib.delayed(run_one)(name, case, count, rounds) for case in cases)
        return joblib.Parallel(arguments.jobs)(work)

    def row(label: str, runs: list[list[Outcome]]) -> list[object]:
        busy = np.mean([each.busy for part in runs for each in part])
        shares = [
            np.mean([np.searchsorted(each.hits, rounds, side="right") for each in part])
            for rounds, part in zip(arguments.rounds, runs, strict=True)
        ]
        return [label, count, f"{busy:.0%}", *(f"{each / len(TARGETS):.3f}" for each in shares)]

    longest = outcomes(arguments.rounds[-1])
    if name != "search":
        return [row(name, [longest] * len(arguments.rounds))]
    planned = [*map(outcomes, arguments.rounds[:-1]), longest]
    return [row(name, planned), row("search, read early", [longest] * len(planned))]


def on_real_workers(asynchronous: bool, evaluations: int, workers: int = 32) -> list[object]:
    """The share of the workers' time that goes to evaluations, of which one in ten is slow."""
    turns, slept = itertools.count(), []

    def model(x: Vector) -> float:
        seconds = 0.02 * (20 if hash((next(turns), 1)) % 10 == 0 else 1)
        time.sleep(seconds)
        slept.append(seconds)
        return rosenbrock(x)

    options = {"n_jobs": workers, "backend": "threads", "asynchronous": asynchronous, "seed": 1}
    began = time.perf_counter()
    result = basin.search(model, BOX, max_evals=evaluations, **options)
    seconds = time.perf_counter() - began
    return [
        asynchronous,
        evaluations,
        f"{sum(slept) / (workers * seconds):.0%}",
        seconds,
        result.fun,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--cores", nargs="*", type=int, default=[8, 64])
    add("--rounds", nargs="+", type=int, default=[30, 100, 300], help="in rising order")
    add("--instances", nargs="+", type=int, default=[7, 8], help="2 to 6 are for tuning")
    add("--contenders", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    add("--workers", action="store_true", help="also run on real workers")
    add("--jobs", type=int, default=1, help="how many processes to use")
    arguments = parser.parse_args()

    pairs = itertools.product(arguments.cores, arguments.contenders)
    if rows := [row for count, name in pairs for row in rows_of(name, count, arguments)]:
        print_table(["", "cores", "busy", *(f"{each} rounds" for each in arguments.rounds)], rows)
    if arguments.workers:
        header = ["asynchronous", "evaluations", "busy", "seconds", "least value"]
        print_table(header, [on_real_workers(False, 1600), on_real_workers(True, 8000)])


if __name__ == "__main__":
    main()
