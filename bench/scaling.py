"""How the solvers' own time and memory grow: ``python -m bench.scaling [METHOD ...]``.

Each method runs at a usual size, and then with ten times the variables, the residuals or
constraints, or the budget. Own time is processor time outside the user's functions. Memory is the
peak that ``tracemalloc`` sees, in a run of its own. A run may converge within its budget.
"""

import sys
import tracemalloc
from collections.abc import Callable
from time import process_time
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import basin
from basin._typing import Vector
from bench.measure import hardware, print_table


class Size(NamedTuple):
    """``m`` counts residuals or constraints, and ``budget`` is in units of n + 1 evaluations."""

    n: int
    m: int
    budget: int


class Chain:
    """Rosenbrock's chain from far up its valley, which adds up the time spent in it."""

    def __init__(self, size: Size) -> None:
        random = np.random.default_rng(1)
        self.x0 = np.full(size.n, -1.2)
        self.x0[0] = -30
        self.mixing = random.normal(size=(size.m, 2 * size.n - 2))
        self.centres = random.normal(size=(size.m, size.n))
        self.radii = 1.2 * np.linalg.norm(self.centres, axis=1)
        self.seconds = 0.0

    def timed(self, function: Callable[[Vector], Any]) -> Callable[[Vector], Any]:
        def call(x: Vector) -> Any:
            start = process_time()
            value = function(x)
            self.seconds += process_time() - start
            return value

        return call

    def terms(self, x: Vector) -> Vector:
        return np.concatenate([100 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])

    def cost(self, x: Vector) -> float:
        return float((terms := self.terms(x)) @ terms)

    def residuals(self, x: Vector) -> Vector:
        return self.mixing @ self.terms(x)

    def margins(self, x: Vector) -> Vector:
        """Positive inside each of some balls that hold the origin."""
        return self.radii**2 - ((x - self.centres) ** 2).sum(axis=1)


def run(method: str, size: Size) -> tuple[int, float]:
    """The evaluations, and the own seconds."""
    chain = Chain(size)
    options: dict[str, Any] = {"max_evals": size.budget * (size.n + 1), "seed": 1}
    start = process_time()
    if method == "fit":
        result = basin.least_squares(
            chain.timed(chain.residuals), chain.x0, method="dfo", **options
        )
    else:
        if size.m:
            options["constraints"] = {"type": "ineq", "fun": chain.timed(chain.margins)}
        if method == "differential-evolution":
            options["bounds"] = [(-40, 40)] * size.n
        result = basin.minimize(chain.timed(chain.cost), chain.x0, method=method, **options)
    return result.nfev, process_time() - start - chain.seconds


def peak_bytes(method: str, size: Size) -> int:
    tracemalloc.start()
    run(method, size)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


CASES = {
    "sqp": [Size(10, 0, 20), Size(10, 10, 20)],
    "dfo": [Size(10, 0, 10), Size(10, 10, 10)],
    "fit": [Size(10, 200, 8)],
    "differential-evolution": [Size(10, 0, 100), Size(10, 10, 100)],
}


def rows_of(method: str, usual: Size) -> list[list[object]]:
    run(method, usual)  # for its imports
    sizes = [
        usual._replace(**{name: 10 * value}) for name, value in usual._asdict().items() if value
    ]
    rows: list[list[object]] = []
    first: tuple[float, float] | None = None
    for size in (usual, *sizes):
        made, seconds = run(method, size)
        if seconds < 0.3:
            seconds = min(run(method, size)[1] for _ in range(3))
        time, memory = 1e6 * seconds / made, peak_bytes(method, size) / 1e3
        first = first or (time, memory)
        name = "dfo in a fit" if method == "fit" else method
        rows.append([name, size.n, size.m, made, time, time / first[0], memory, memory / first[1]])
    return rows


def search_row(n: int) -> list[object]:
    """The time of ``search`` on a rotated Rastrigin function, where no model pays, over 200n."""
    rotation = np.linalg.qr(np.random.default_rng(n).standard_normal((n, n)))[0]

    def rugged(x: Vector) -> float:
        turned = rotation @ (x - 1)
        return float((turned**2 - 10 * np.cos(2 * np.pi * turned)).sum())

    basin.search(rugged, [(-5, 5)] * n, max_evals=3 * n, seed=0)  # which loads the solvers
    began = process_time()
    for seed in range(3):
        basin.search(rugged, [(-5, 5)] * n, max_evals=200 * n, seed=seed)
    return [n, 1e3 * (process_time() - began) / (600 * n)]


def main() -> None:
    chosen = sys.argv[1:] or [*CASES, "search"]
    if unknown := set(chosen) - {*CASES, "search"}:
        sys.exit(f"there is no method {unknown.pop()!r}: choose from {', '.join(CASES)}, search")
    print(hardware(), end="\n\n")
    with threadpool_limits(1):
        cases = [(method, usual) for method in chosen for usual in CASES.get(method, ())]
        if rows := [row for case in cases for row in rows_of(*case)]:
            header = ["method", "n", "m", "evaluations", "own µs each", "growth", "peak kB"]
            print_table([*header, "growth"], rows)
        if "search" in chosen:
            print_table(["search, n", "ms an evaluation"], map(search_row, (10, 20, 40, 100)))


if __name__ == "__main__":
    main()
