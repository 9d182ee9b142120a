"""The local methods' own time and memory beside SciPy's.

Own time is a run's time less the time spent inside the objective. That is Rosenbrock's chain,
with its gradient where the method takes one.
"""

import argparse
import tracemalloc
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import scipy.optimize

import basin
from basin._typing import Vector
from bench.measure import hardware, interleaved, print_table, seconds

PAIRS = [
    ("lbfgs", "L-BFGS-B", False),
    ("lbfgs", "L-BFGS-B", True),
    ("bfgs", "BFGS", False),
    ("nelder-mead", "Nelder-Mead", False),
    ("nelder-mead", "Nelder-Mead", True),
]


class Timed:
    """Rosenbrock's function, which adds up its calls and the time spent in them."""

    def __init__(self, with_gradient: bool) -> None:
        self.with_gradient = with_gradient
        self.calls, self.seconds = 0, 0.0

    def evaluate(self, x: Vector) -> Any:
        start = perf_counter()
        valley, offset = x[1:] - x[:-1] ** 2, 1 - x[:-1]
        answer: Any = float(100 * valley @ valley + offset @ offset)
        if self.with_gradient:
            gradient = np.append(-400 * x[:-1] * valley - 2 * offset, 0.0)
            gradient[1:] += 200 * valley
            answer = answer, gradient
        self.calls += 1
        self.seconds += perf_counter() - start
        return answer


def runners(
    ours: str, theirs: str, n: int, bounded: bool, limit: int
) -> dict[str, Callable[..., Any]]:
    """The same run in both libraries, as functions of the objective."""
    given: dict[str, Any] = {"x0": np.resize([-1.2, 0.4], n)}
    if bounded:  # the solution lies on a face
        given["bounds"] = scipy.optimize.Bounds(-2, np.resize([2, 2, 0.5], n))
    if ours != "nelder-mead":
        given["jac"] = True
    return {
        "basin": partial(basin.minimize, method=ours, max_iter=limit, **given),
        "SciPy": partial(
            scipy.optimize.minimize, method=theirs, options={"maxiter": limit}, **given
        ),
    }


def own_time(run: Callable[..., Any], with_gradient: bool) -> float:
    """Seconds per evaluation, setting up included."""
    objective = Timed(with_gradient)
    return (seconds(lambda: run(objective.evaluate)) - objective.seconds) / objective.calls


def peak_vectors(run: Callable[..., Any], n: int) -> float:
    """The most memory in use, in vectors of ``n`` numbers."""
    tracemalloc.start()
    run(Timed(with_gradient=True).evaluate)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / (8 * n)


def compare(
    ours: str, theirs: str, bounded: bool, n: int, limit: int, repeats: int
) -> list[object]:
    """One row of the table."""
    runs = runners(ours, theirs, n, bounded, limit)
    timers = {name: partial(own_time, run, ours != "nelder-mead") for name, run in runs.items()}
    own, peer = interleaved(timers, repeats).values()
    return [ours, n, "yes" if bounded else "no", 1e6 * own, 1e6 * peer, own / peer]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="L-BFGS with a million variables")
    print(f"{hardware()}; µs of own time per evaluation\n")
    header = ["method", "n", "bounds", "basin", "SciPy", "ratio"]
    if not parser.parse_args().large:
        print_table(header, [compare(*pair, n=10, limit=1500, repeats=101) for pair in PAIRS])
        return
    n, rows = 10**6, []
    for ours, theirs, bounded in PAIRS[:2]:
        memory = peak_vectors(runners(ours, theirs, n, bounded, 12)["basin"], n)
        rows.append([*compare(ours, theirs, bounded, n, limit=25, repeats=1), memory])
    print_table([*header, "basin's peak, in vectors"], rows)


if __name__ == "__main__":
    main()
