"""Data profiles (Moré and Wild 2009) on CUTEst, beside NLopt, SciPy and DFO-LS.

A run has solved a problem once a feasible point's value is within τ |f(x0) - f*| of f*, the least
that any contender has found. The peers' runs are kept under build/cutest.
"""

import argparse
import contextlib
import json
import math
import statistics
import warnings
from typing import Any

import numpy as np

from bench.cutest import sets
from bench.cutest.contenders import LINE_UP, PEERS, run_basin
from bench.cutest.s2mpj import CACHE
from bench.cutest.trial import BUDGET, BudgetSpent, Trial
from bench.measure import print_table

TOLERANCES = (1e-3, 1e-6)
BUDGETS = (10, 25, BUDGET)
Record = dict[str, Any]


def run(contender: str, of: str, name: str, batch_size: int = 1) -> Record:
    """One contender's run on the problem ``name`` of the set ``of``."""
    trial = Trial(sets.load(sets.SETS[of].kind, name), sets.SETS[of], batch_size)
    ending = "budget"
    with contextlib.suppress(BudgetSpent), np.errstate(all="ignore"):
        if contender not in PEERS:
            ending = run_basin(contender, trial).reason.name
        else:
            # A peer that raises, as NLopt does when rounding stops it, keeps what it has found.
            with warnings.catch_warnings(action="ignore"), contextlib.suppress(Exception):
                PEERS[contender](trial)
    return trial.record() | {"ending": ending}


def kept(peer: str, of: str, name: str, may_run: bool) -> Record | None:
    """A peer's run, which is made only once."""
    path = CACHE / of / peer / f"{name.replace('*', '-')}.json"
    if not path.exists():
        if not may_run:
            return None
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".new").write_text(json.dumps(run(peer, of, name)))
        path.with_suffix(".new").replace(path)
    return json.loads(path.read_text())


def least_value(records: list[Record]) -> float:
    """f*: of a strictly feasible point, unless one within the tolerance is far better."""
    loose = min((each["progress"][-1][2] for each in records if each["progress"]), default=math.inf)
    strict = min(each["least"] for each in records)
    return strict if strict - loose <= 1e-4 * max(abs(loose), 1) else loose


def solved_at(record: Record | None, least: float, tolerance: float) -> tuple[float, float]:
    """The evaluation and the round that solved the problem, or ``inf``."""
    if record is not None:
        gap = abs(record["first"] - least)
        gap = gap if 0 < gap < math.inf else max(abs(least), 1)
        for evaluation, round_, value in record["progress"]:
            if value <= least + tolerance * gap:
                return evaluation, round_
    return math.inf, math.inf


def report(of: str, options: argparse.Namespace) -> None:
    kind = sets.SETS[of].kind
    methods, peers = LINE_UP[kind]
    methods = methods if options.methods is None else options.methods
    names = options.problems or sets.names_of(kind, options.half)
    runs = {method: [run(method, of, name) for name in names] for method in methods}
    for peer in peers:
        runs[peer] = [kept(peer, of, name, not options.kept_only) for name in names]
    exact = [[kept(peer, kind, name, not options.kept_only) for name in names] for peer in peers]
    found = [list(filter(None, each)) for each in zip(*runs.values(), *exact, strict=True)]
    least, sizes = list(map(least_value, found)), np.array([each[0]["n"] + 1 for each in found])

    def costs(records: list[Any], tolerance: float) -> Any:
        return np.array([solved_at(*each, tolerance) for each in zip(records, least, strict=True)])

    def solved(records: list[Any], tolerance: float) -> str:
        counts = [(costs(records, tolerance)[:, 0] <= budget * sizes).sum() for budget in BUDGETS]
        return " / ".join(map(str, counts))

    print(f"{of}: of {len(names)} problems, those solved within {BUDGETS} (n + 1) evaluations\n")
    print_table(
        ["", *(f"τ = {tolerance:g}" for tolerance in TOLERANCES), "not run"],
        [
            [contender, *(solved(records, each) for each in TOLERANCES), records.count(None)]
            for contender, records in runs.items()
        ],
    )
    if options.list:
        columns = [[costs(records, each)[:, 0] for each in TOLERANCES] for records in runs.values()]
        rows = [
            [name, sizes[i] - 1, *(f"{a[i]:.0f} / {b[i]:.0f}" for a, b in columns)]
            + [
                f"{runs[method][i]['ending']} {runs[method][i]['evaluations']}"
                for method in methods
            ]
            for i, name in enumerate(names)
        ]
        print_table(["evaluations to solve", "n", *runs, *methods], rows)
    for method in methods if options.batch_size > 1 else ():
        batched = [run(method, of, name, options.batch_size) for name in names]
        for tolerance in TOLERANCES:
            serial, rounds = costs(runs[method], tolerance)[:, 0], costs(batched, tolerance)[:, 1]
            both = np.isfinite(serial + rounds)
            share = statistics.geometric_mean(rounds[both] / serial[both])
            print(
                f"{method}, τ = {tolerance:g}: rounds of {options.batch_size} are {share:.2f} of "
                f"the serial count; {np.isfinite(rounds).sum()} solved, "
                f"against {np.isfinite(serial).sum()}"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", choices=sets.SETS, default=list(sets.SETS))
    parser.add_argument("--half", choices=("tune", "test", "all"), default="tune")
    parser.add_argument("--methods", nargs="*", help="basin's methods, or default")
    parser.add_argument("--problems", nargs="+", help="in place of a half")
    parser.add_argument("--batch-size", type=int, default=1, help="count the rounds too")
    parser.add_argument("--list", action="store_true", help="show each problem")
    parser.add_argument("--kept-only", action="store_true", help="run no peer that is not kept")
    options = parser.parse_args()
    for of in options.sets:
        report(of, options)


if __name__ == "__main__":
    main()
