"""How often a method's claim of success or failure is true, on everyday problems.

    python -m bench.honesty [--first-seed 0] [--runs 300] [--methods ...] [--families ...] [--list]

Each seed draws one problem and one of basin's methods that applies to it. SciPy's counterpart runs
on the same problem. ``bench.honesty_judge`` says whether the point that a run returns is a minimum,
the best one or a local one. A run is then

- *right* if it claims success at a minimum,
- a *false success* if it claims success anywhere else,
- an *honest failure* if it reports failure, or raises an exception, away from a minimum,
- a *false failure* if it reports failure at a minimum.

Exact decays from ones are counted apart, and are right only if they succeed at the best minimum.
Seeds below 3,000,000 are for development. The default seeds, from there up, are for reporting.
"""

import argparse
import itertools
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from bench.honesty_judge import Judge, Place, Verdict
from bench.honesty_methods import METHODS, Answer, applies, counterpart, run_basin, run_scipy
from bench.measure import hardware, print_table
from problems.everyday import FAMILIES, draw
from problems.everyday.problem import Problem

FIRST_HELD_OUT_SEED = 3_000_000
DECAYS = "decay-from-ones"
#: So many seeds in a row without a run mean that no chosen method applies to a chosen family.
_MOST_SKIPPED = 200

Library = Callable[[str, Problem, int], Answer]
LIBRARIES: dict[str, Library] = {"basin": run_basin, "SciPy": run_scipy}


class Case(NamedTuple):
    """A problem, and the method of basin's that is run on it."""

    family: str
    seed: int
    method: str


class Run(NamedTuple):
    """One library's answer to a case, and where it is."""

    case: Case
    library: str
    answer: Answer
    place: Place
    raised: bool

    @property
    def verdict(self) -> Verdict:
        return (
            Verdict.HONEST_FAILURE if self.raised else Verdict.of(self.place, self.answer.success)
        )


def cases(first_seed: int, families: Sequence[str], methods: Sequence[str]) -> Iterator[Case]:
    """A case for each seed, unless none of the methods applies to its problem."""
    skipped = 0
    for seed in itertools.count(first_seed):
        family = families[seed % len(families)]
        problem = draw(family, seed)
        usable = [name for name in methods if applies(name, problem)]
        skipped = 0 if usable else skipped + 1
        if skipped == _MOST_SKIPPED:
            raise SystemExit("none of these methods applies to these families")
        if usable:
            weights = np.array([METHODS[name].weight for name in usable])
            chosen = np.random.default_rng(seed).choice(usable, p=weights / weights.sum())
            yield Case(family, seed, str(chosen))


def run_case(case: Case, libraries: Sequence[str], listing: bool) -> list[Run]:
    """Each library's run, on its own copy of the problem so that all meet the same noise."""
    judge, runs = Judge(draw(case.family, case.seed)), []
    for library in libraries:
        problem, raised = draw(case.family, case.seed), False
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            try:
                answer = LIBRARIES[library](case.method, problem, case.seed)
            except Exception as error:
                answer, raised = Answer(problem.x0, False, f"raised {error!r}", 0), True
            run = Run(case, library, answer, judge.place(answer.x), raised)
            if listing and library == "basin" and _is_worth_listing(run):
                print(describe(run, problem, judge), flush=True)
        runs.append(run)
    return runs


def _is_worth_listing(run: Run) -> bool:
    if run.case.family == DECAYS:
        return not _is_solved(run)
    return run.raised or run.verdict in (Verdict.FALSE_SUCCESS, Verdict.FALSE_FAILURE)


def _is_solved(run: Run) -> bool:
    return run.answer.success and run.place is Place.BEST


def describe(run: Run, problem: Problem, judge: Judge) -> str:
    """One line: the verdict, the arguments that repeat the run, and what happened."""
    family, seed, method = run.case
    x, _, message, calls = run.answer

    def shown(vector: np.ndarray) -> str:
        return "(" + ", ".join(f"{value:.6g}" for value in vector) + ")"

    return (
        f"{run.verdict.value}: --families {family} --methods {method} --first-seed {seed} --runs 1"
        f" | {problem.label} | from {shown(problem.x0)} to {shown(x)} in {calls} calls,"
        f" truth {shown(problem.truth)} | {run.place.value}: value {problem.value(x):.6g},"
        f" least {judge.least:.6g}, tolerance {judge.tolerance:.2g} | {' '.join(message.split())}"
    )


def _row(label: str, runs: Sequence[Run]) -> list[object]:
    counts = Counter(run.verdict for run in runs)
    local = sum(run.verdict is Verdict.RIGHT and run.place is Place.LOCAL_MINIMUM for run in runs)
    cells = [f"{counts[verdict]} ({counts[verdict] / len(runs):.2%})" for verdict in Verdict]
    return [label, len(runs), *cells, local, sum(run.raised for run in runs)]


def print_counts(title: str, runs: Sequence[Run], group: Callable[[Case], str]) -> None:
    """A row for each group of cases and each library, and the libraries' totals."""
    libraries = list(dict.fromkeys(run.library for run in runs))
    rows = []
    for name in [*sorted({group(run.case) for run in runs}), "all"]:
        for library in libraries:
            own = [r for r in runs if r.library == library and name in ("all", group(r.case))]
            rows.append(_row(_label(name, library, own), own))
    verdicts = [verdict.value for verdict in Verdict]
    print_table([title, "runs", *verdicts, "right but local", "raised"], rows)


def _label(group: str, library: str, runs: Sequence[Run]) -> str:
    if library == "basin" or group not in METHODS:
        return f"{group}: {library}"
    names = {counterpart(group, draw(run.case.family, run.case.seed)) for run in runs}
    return f"{group}: SciPy's {', '.join(sorted(names))}"


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--first-seed", type=int, default=FIRST_HELD_OUT_SEED, help="use 0 while developing")
    add("--runs", type=int, default=2000, help="runs of basin; a tenth as many decays are added")
    add("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    add("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    add("--list", action="store_true", help="print each of basin's false claims and exceptions")
    add("--without-scipy", action="store_true", help="run basin alone")
    return parser.parse_args()


def main() -> None:
    arguments = _arguments()
    libraries = ["basin"] if arguments.without_scipy else list(LIBRARIES)

    def runs_of(families: Sequence[str], methods: Sequence[str], count: int) -> list[Run]:
        chosen = itertools.islice(cases(arguments.first_seed, families, methods), count)
        with threadpool_limits(1):
            return [run for case in chosen for run in run_case(case, libraries, arguments.list)]

    print(hardware(), end="\n\n")
    families = [family for family in arguments.families if family != DECAYS]
    if families and (runs := runs_of(families, arguments.methods, arguments.runs)):
        print()
        print_counts("method", runs, lambda case: case.method)
        print_counts("family", runs, lambda case: case.family)
    if DECAYS in arguments.families and "lm" in arguments.methods:
        runs = runs_of([DECAYS], ["lm"], arguments.runs // 10 if families else arguments.runs)
        for library in libraries:
            if solved := [_is_solved(run) for run in runs if run.library == library]:
                share = f"{sum(solved)} of {len(solved)} ({np.mean(solved):.1%})"
                print(f"Exact three-parameter decays from ones that {library} gets right: {share}")


if __name__ == "__main__":
    main()
