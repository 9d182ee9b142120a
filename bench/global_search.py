"""Global search in a box: the share of all peers' runs that a run beats.

    python -m bench.global_search [--half test] [--budgets 10 20 200 2000] [--seeds 5]
        [--problems real cec bbob NAME ...] [--contenders ...] [--peers ...] [--reuse] [--list]

Budgets are evaluations a variable. A run is compared with every run of the peers on the same
problem and budget. A tie counts half, so a peer scores 0.5 against itself, as its equal would. The
standard error is that of the contender's own seeds, for these problems and these runs of the peers.
Every run is kept under ``build/global``, and a peer's is never made twice.
"""

import argparse
import contextlib
import itertools
import json
import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import joblib
import numpy as np
from threadpoolctl import threadpool_limits

from basin._typing import Matrix
from bench.global_contenders import CONTENDERS, OURS, PEERS, Trial, TrialOverError
from bench.global_problems import HALVES, SLOW, SUITES, problem
from bench.measure import print_table

RECORDS = Path("build", "global")
#: Values that agree to this share of their size are the same minimum, found twice.
_TIE = 1e-8


def least_value(contender: str, name: str, budget: int, seed: int) -> float:
    """What a contender reaches on a problem. If it stops early, it starts again."""
    trial = Trial(problem(name), budget * problem(name).n)
    quiet = warnings.catch_warnings(action="ignore")
    with quiet, np.errstate(all="ignore"):
        for attempt in itertools.count():
            left = trial.left
            with contextlib.suppress(TrialOverError):
                CONTENDERS[contender].run(trial, 1000 * attempt + seed + 1)
            if trial.left in (0, left):
                break
    return trial.best


def values_of(
    contender: str, names: Sequence[str], budget: int, seeds: int, reuse: bool, jobs: int
) -> Matrix:
    """The least value for each problem and seed. With ``reuse``, only new runs are made."""
    path = RECORDS / f"{contender}-{budget}.json"
    kept = json.loads(path.read_text()) if path.exists() else {}
    keys = {f"{name} {seed}": (name, seed) for name in names for seed in range(seeds)}
    new = {key: run for key, run in keys.items() if not (reuse and key in kept)}
    work = (joblib.delayed(least_value)(contender, name, budget, s) for name, s in new.values())
    RECORDS.mkdir(parents=True, exist_ok=True)
    for key, value in zip(new, joblib.Parallel(jobs, return_as="generator")(work), strict=True):
        kept[key] = value
        path.write_text(json.dumps(kept))
    return np.array([kept[key] for key in keys]).reshape(len(names), seeds)


def shares_beaten(own: Matrix, peers: Matrix) -> Matrix:
    """For each problem and seed, the share of the ``peers``' runs that are worse."""
    mine, theirs = own[:, :, np.newaxis], peers[:, np.newaxis]
    ties = np.isclose(mine, theirs, rtol=_TIE, atol=0)
    return np.where(ties, 0.5, mine < theirs).mean(axis=2)


def score(shares: Matrix) -> str:
    """The mean, with its standard error if there are several seeds."""
    if shares.shape[1] < 2:
        return f"{shares.mean():.2f}"
    error = math.sqrt(shares.var(axis=1, ddof=1).mean() / shares.size)
    return f"{shares.mean():.2f} ± {error:.2f}"


def _problems(arguments: argparse.Namespace) -> list[str]:
    """Those that are named, and of each named suite the quick ones in the chosen half."""
    half = HALVES.get(arguments.half) or [*HALVES["tuning"], *HALVES["test"]]
    names = []
    for word in arguments.problems:
        usable = (name for name in SUITES.get(word, ()) if name in half and name not in SLOW)
        sized = [name for name in usable if problem(name).n <= arguments.most_variables]
        names += sized if word in SUITES else [word]
    return names


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add, known = parser.add_argument, [*SUITES, *itertools.chain(*SUITES.values())]
    add("--half", choices=[*HALVES, "both"], default="test", help="use tuning while developing")
    add("--problems", nargs="+", choices=known, default=list(SUITES), metavar="NAME")
    add("--most-variables", type=int, default=30, help="leave out a suite's larger problems")
    add("--budgets", nargs="+", type=int, default=[10, 20, 200, 2000])
    add("--contenders", nargs="*", choices=OURS, default=list(OURS))
    add("--peers", nargs="+", choices=PEERS, default=list(PEERS))
    add("--seeds", type=int, default=5)
    add("--peer-seeds", type=int, default=3)
    add("--jobs", type=int, default=1)
    add("--reuse", action="store_true", help="take basin's runs too from the records")
    add("--list", action="store_true", help="print the score on each problem")
    return parser.parse_args()


def main() -> None:
    arguments = _arguments()
    names = _problems(arguments)
    rows_of = {suite: np.isin(names, members) for suite, members in SUITES.items()}
    rows_of = {suite: rows for suite, rows in rows_of.items() if rows.any()}
    rows_of["in all"] = np.ones(len(names), bool)
    for budget in arguments.budgets:
        values = {
            key: values_of(key, names, budget, arguments.peer_seeds, True, arguments.jobs)
            if key in PEERS
            else values_of(key, names, budget, arguments.seeds, arguments.reuse, arguments.jobs)
            for key in [*arguments.peers, *arguments.contenders]
            if CONTENDERS[key].least <= budget <= CONTENDERS[key].most
        }
        if not (peers := [values[key] for key in values if key in PEERS]):
            raise SystemExit(f"none of these peers is meant for {budget} evaluations a variable")
        shares = {key: shares_beaten(values[key], np.hstack(peers)) for key in values}
        if arguments.list:
            means = np.transpose([each.mean(axis=1) for each in shares.values()]).round(2).tolist()
            print_table(["problem", *shares], [[a, *b] for a, b in zip(names, means, strict=True)])
        header = [f"{budget}n", *(f"{rows.sum()} {suite}" for suite, rows in rows_of.items())]
        table = [
            [CONTENDERS[key].label, *(score(each[rows]) for rows in rows_of.values())]
            for key, each in shares.items()
        ]
        print_table(header, table)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
