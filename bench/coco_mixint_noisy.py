"""Integers and noise: CMA-ES and ``search`` beside pycma, on COCO's bbob-mixint and bbob-noisy.

    python -m bench.coco_mixint_noisy [--suites noisy-dev ...] [--contenders basin-ipop ...]
                                      [--reuse] [--again basin-reevaluate ...]

The score is the share of 51 targets, 1e2 to 1e-8 above the optimum, that the best point evaluated
reaches within a budget, by its value without noise. All contenders have the same first point and
step sizes, and are called again from a new point until 1000n evaluations are spent.

With noise, a user cannot tell which point was the best. So the point returned by the first call,
which has the whole budget, is scored too. pycma offers two, its mean and its best sample, and is
scored by the one that does better over the suite. It may also finish a generation past the budget.

The suites that end in ``-dev`` are for tuning, and the others for reporting. Records are kept in
build/coco, from where ``--reuse`` takes those that exist.
"""

import argparse
import contextlib
import itertools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import cma
import joblib
import numpy as np
import scipy.optimize
from threadpoolctl import threadpool_limits

import basin
from basin._typing import Vector
from bench.coco_logged import FUNCTIONS, MIXINT, NOISY, LoggedTrial, hits, logged, targets_reached
from bench.coco_problems import TARGETS, Case, RunOver
from bench.coco_records import recorded, share
from bench.measure import hardware, print_table

BUDGETS = (200, 1000)
DIMENSIONS = (5, 10)
SIGMA = 2.0
#: COCO's name of each suite, and the instances that are run.
SUITES = {
    "mixint": (MIXINT, (7, 8)),
    "noisy": (NOISY, (7, 8)),
    "mixint-dev": (MIXINT, (2,)),
    "noisy-dev": (NOISY, (2,)),
}

#: Takes a trial and a seed, and returns the points that it offers as its answer.
Contender = Callable[[LoggedTrial, int], list[Vector]]


class Run(NamedTuple):
    """When each target was reached and, with noise, how many each returned point reaches."""

    n: int
    hits: list[int]
    returned: list[int]
    function: int


def _pycma(
    options: dict[str, Any] | None = None, averaged: int | None = None, **arguments: Any
) -> Contender:
    """With ``averaged``, a ``NoiseHandler`` takes up to so many evaluations of each point."""

    def run(trial: LoggedTrial, seed: int) -> list[Vector]:
        quiet = {"verbose": -9, "verb_log": 0, "signals_filename": ""}
        settings = quiet | {"seed": seed, "maxfevals": trial.left} | (options or {})
        if trial.integers:
            settings["integer_variables"] = list(range(trial.integers))
            settings["bounds"] = [trial.lower.tolist(), trial.upper.tolist()]
            settings["CMA_stds"] = (trial.upper - trial.lower) / (4 * SIGMA)
        handler = averaged and cma.NoiseHandler(trial.n, maxevals=[1, 1, averaged])
        best, es = cma.fmin2(
            trial, trial.start, SIGMA, settings, noise_handler=handler, **arguments
        )
        return [es.result.xfavorite, best]

    return run


def _basin(**options: Any) -> Contender:
    def run(trial: LoggedTrial, seed: int) -> list[Vector]:
        space: dict[str, Any] = {"sigma": SIGMA}
        if trial.integers:  # the default step sizes are a quarter of the box
            box = scipy.optimize.Bounds(trial.lower, trial.upper)
            space = {"bounds": box, "integrality": np.arange(trial.n) < trial.integers}
        limits = {"seed": seed, "max_evals": trial.left}
        return [basin.minimize(trial, trial.start(), **limits, **space, **options).x]

    return run


def _search(trial: LoggedTrial, seed: int) -> list[Vector]:
    box = scipy.optimize.Bounds(trial.lower, trial.upper)
    kind = {"integrality": np.arange(trial.n) < trial.integers, "noisy": not trial.integers}
    return [basin.search(trial, box, x0=trial.start(), max_evals=trial.left, seed=seed, **kind).x]


CONTENDERS: dict[str, dict[str, Contender]] = {
    MIXINT: {
        "pycma-ipop": _pycma(restarts=9),
        "pycma-bipop": _pycma(restarts=9, bipop=True),
        "basin-ipop": _basin(restarts="ipop"),
        "basin-bipop": _basin(restarts="bipop"),
        "search": _search,
    },
    NOISY: {
        "pycma-popsize-40": _pycma({"popsize": 40}),
        "pycma-ipop": _pycma(restarts=9),
        "pycma-ipop-handler": _pycma(averaged=30, restarts=9),
        "pycma-popsize-40-handler": _pycma({"popsize": 40}, averaged=1),
        "basin-default": _basin(),
        "basin-popsize-40": _basin(popsize=40),
        "basin-reevaluate": _basin(noise="reevaluate"),
        "search": _search,
    },
}


def run_one(suite: str, name: str, case: Case, budget: int) -> Run:
    answers = []
    with (
        threadpool_limits(1),
        warnings.catch_warnings(action="ignore"),
        logged(suite, case) as (problem, log),
        contextlib.suppress(RunOver),
    ):
        trial = LoggedTrial(suite, problem, case, budget * case.n)
        while trial.left > 0:
            answers.append(CONTENDERS[suite][name](trial, case.seed + len(answers)))
    returned = [targets_reached(suite, case, x) for x in answers[0]] if suite == NOISY else []
    return Run(case.n, hits(log), returned, int(case.function))


def runs_of(label: str, name: str, budget: int, reuse: bool, jobs: int) -> list[Run]:
    suite, instances = SUITES[label]
    cases = itertools.product(FUNCTIONS[suite], DIMENSIONS, instances)
    work = (joblib.delayed(run_one)(suite, name, Case(*case), budget) for case in cases)
    return [Run(*fields) for fields in recorded(f"{label}-{name}-{budget}", work, reuse, jobs)]


def row(label: str, name: str, reuse: bool, jobs: int) -> list[object]:
    """Only ``search`` plans for its budget, and so is run once for each."""
    runs = runs_of(label, name, max(BUDGETS), reuse, jobs)
    shares = [
        share(runs_of(label, name, budget, reuse, jobs) if name == "search" else runs, budget)
        for budget in BUDGETS[:-1]
    ] + [share(runs, max(BUDGETS))]
    if runs[0].returned:
        shares.append(np.mean([run.returned for run in runs], axis=0).max() / len(TARGETS))
    return [name, *(f"{value:.3f}" for value in shares)]


def main() -> None:
    names = sorted({name for contenders in CONTENDERS.values() for name in contenders})
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--suites", nargs="+", choices=SUITES, default=["mixint", "noisy"])
    add("--contenders", nargs="+", choices=names, default=names)
    add("--reuse", action="store_true", help="take the records of earlier runs")
    add("--again", nargs="+", choices=names, default=[], help="run these in spite of --reuse")
    add("--jobs", type=int, default=1, help="how many processes to use")
    arguments = parser.parse_args()

    print(hardware(), end="\n\n")
    for label in arguments.suites:
        suite, _ = SUITES[label]
        header = [label, *(f"{budget}n" for budget in BUDGETS)]
        rows = []
        for name in CONTENDERS[suite]:
            if name in arguments.contenders:
                reuse = arguments.reuse and name not in arguments.again
                rows.append(row(label, name, reuse, arguments.jobs))
        print_table([*header, "returned point"] if suite == NOISY else header, rows)


if __name__ == "__main__":
    main()
