"""Evaluations needed on COCO's BBOB and on shifted, rotated test functions.

    python -m bench.coco [--suites bbob ...] [--contenders pycma ...] [--reuse] [--plot FILE]

The score is the share of 51 targets, 1e2 to 1e-8 above the optimum, that runs reach within a
budget. Runs start uniformly in [-4, 4]ⁿ with σ = 2 and restart until the budget is spent.
Their records are kept in build/coco, from where ``--reuse`` takes those that exist. All suites
together take about an hour of one core, most of it for pycma's surrogate in 20 variables.
"""

import argparse
import contextlib
import itertools
import warnings
from pathlib import Path
from time import process_time
from typing import NamedTuple

import joblib
import numpy as np
from threadpoolctl import threadpool_limits

from bench.coco_contenders import CONTENDERS, PEERS, Contender
from bench.coco_problems import SUITES, Case, RunOver, Trial
from bench.coco_records import recorded, share
from bench.measure import hardware, print_table

BUDGETS = (50, 200, 2000)


class Run(NamedTuple):
    """When each target was reached, and the processor time of the contender itself."""

    n: int
    hits: list[int]
    evaluations: int
    own_seconds: float


#: One contender's runs on one suite, by the budget that they were given.
Runs = dict[int, list[Run]]


def run_one(contender: Contender, case: Case, budget: int) -> Run:
    trial = Trial(case, budget * case.n)
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        began = process_time()
        with contextlib.suppress(RunOver):
            for seed in itertools.count(case.seed):
                contender.run(trial, seed)
        seconds = process_time() - began
    return Run(case.n, trial.hits, trial.evaluations, seconds - trial.seconds)


def runs_of(name: str, suite: str, reuse: bool, jobs: int) -> Runs:
    contender = CONTENDERS[name]
    runs = {}
    for budget in contender.budgets:
        work = (joblib.delayed(run_one)(contender, case, budget) for case in SUITES[suite]())
        records = recorded(f"{suite}-{name}-{budget}", work, reuse, jobs)
        runs[budget] = [Run(*fields) for fields in records]
    return runs


def row(label: str, runs: Runs) -> list[object]:
    """The share at each budget, from the shortest runs that cover it, and the own time."""
    shares = []
    for budget in BUDGETS:
        given = min((given for given in runs if given >= budget), default=None)
        shares.append(None if given is None else f"{share(runs[given], budget):.3f}")
    longest = runs[max(runs)]
    seconds = sum(run.own_seconds for run in longest) / sum(run.evaluations for run in longest)
    return [label, *shares, 1e6 * seconds]


def plot(results: dict[str, dict[str, Runs]], path: Path) -> None:
    """One panel a suite: each contender's longest runs as a curve, its shorter ones as dots."""
    import matplotlib.pyplot as plt

    columns = min(len(results) + 1, 3)
    rows = len(results) // columns + 1
    figure, panels = plt.subplots(rows, columns, figsize=(3.6 * columns, 3 * rows), squeeze=False)
    for panel, (suite, contenders) in zip(panels.flat, results.items(), strict=False):
        for name, runs in contenders.items():
            longest, style = max(runs), "--" if name in PEERS else "-"
            budgets = np.geomspace(5, longest, 40)
            shares = [share(runs[longest], budget) for budget in budgets]
            (curve,) = panel.semilogx(budgets, shares, style, label=CONTENDERS[name].label)
            if len(runs) > 1:
                finals = [share(runs[budget], budget) for budget in runs]
                panel.plot(list(runs), finals, "o", color=curve.get_color())
        panel.set(title=suite, xlabel="evaluations / n", ylabel="share of targets", ylim=(0, 1))
        panel.grid(alpha=0.3)
    for panel in panels.flat[len(results) :]:
        panel.axis("off")
    panels.flat[-1].legend(*panels.flat[0].get_legend_handles_labels(), loc="center", frameon=False)
    figure.tight_layout()
    with plt.rc_context({"svg.fonttype": "none", "svg.hashsalt": "coco"}):
        figure.savefig(path, metadata={"Date": None} if path.suffix == ".svg" else None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=["bbob"])
    parser.add_argument("--contenders", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    parser.add_argument("--reuse", action="store_true", help="take the records of earlier runs")
    parser.add_argument("--jobs", type=int, default=1, help="how many processes to use")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="where to draw the curves")
    arguments = parser.parse_args()

    print(hardware(), end="\n\n")
    everything = {}
    for suite in arguments.suites:
        everything[suite] = results = {
            name: runs_of(name, suite, arguments.reuse, arguments.jobs)
            for name in arguments.contenders
        }
        header = [suite, *(f"{budget}n" for budget in BUDGETS), "own µs an evaluation"]
        print_table(header, [row(CONTENDERS[name].label, runs) for name, runs in results.items()])
    if arguments.plot:
        plot(everything, arguments.plot)


if __name__ == "__main__":
    main()
