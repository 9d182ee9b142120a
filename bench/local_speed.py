"""The local methods' own time and memory beside their peers'.

Own time is a run's time less the time spent inside the objective. That is Rosenbrock's chain,
with its gradient where the method takes one, or as residuals for a fit.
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
MODEL_PAIRS = [
    ("dfo", "NLopt's BOBYQA"),
    ("dfo", "COBYQA"),
    ("sqp", "SLSQP"),
    ("dfo in a fit", "NLopt's BOBYQA"),
    ("dfo in a fit", "DFO-LS"),
]


class Timed:
    """Rosenbrock's function, which adds up its calls and the time spent in them.

    It ``returns`` the ``"value"``, the value and the ``"gradient"``, or the ``"residuals"``.
    """

    def __init__(self, returns: str) -> None:
        self.returns = returns
        self.calls, self.seconds = 0, 0.0

    def evaluate(self, x: Vector) -> Any:
        start = perf_counter()
        valley, offset = x[1:] - x[:-1] ** 2, 1 - x[:-1]
        answer: Any = float(100 * valley @ valley + offset @ offset)
        if self.returns == "residuals":
            answer = np.concatenate([10 * valley, offset])
        elif self.returns == "gradient":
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


def own_time(run: Callable[..., Any], returns: str) -> float:
    """Seconds per evaluation, setting up included."""
    objective = Timed(returns)
    return (seconds(lambda: run(objective.evaluate)) - objective.seconds) / objective.calls


def peak_vectors(run: Callable[..., Any], n: int) -> float:
    """The most memory in use, in vectors of ``n`` numbers."""
    tracemalloc.start()
    run(Timed("gradient").evaluate)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / (8 * n)


def compare(
    ours: str, theirs: str, bounded: bool, n: int, limit: int, repeats: int
) -> list[object]:
    """One row of the table."""
    runs = runners(ours, theirs, n, bounded, limit)
    returns = "value" if ours == "nelder-mead" else "gradient"
    timers = {name: partial(own_time, run, returns) for name, run in runs.items()}
    own, peer = interleaved(timers, repeats).values()
    return [ours, n, "yes" if bounded else "no", 1e6 * own, 1e6 * peer, own / peer]


def _bobyqa(objective: Callable[..., Any], x0: Vector, limit: int) -> None:
    import nlopt

    solver = nlopt.opt(nlopt.LN_BOBYQA, x0.size)
    solver.set_min_objective(lambda x, gradient: objective(x))
    solver.set_maxeval(limit)
    solver.optimize(x0)


def _dfo_ls(residuals: Callable[..., Any], x0: Vector, limit: int) -> None:
    import dfols

    dfols.solve(residuals, x0, maxfun=limit, do_logging=False)


def models(n: int, repeats: int) -> list[list[object]]:
    """Rows for the methods that need values only, on runs of up to 20 (n + 1) evaluations."""
    x0, limit = np.resize([-1.2, 0.4], n), 20 * (n + 1)
    ours, theirs = partial(basin.minimize, x0=x0, max_evals=limit), scipy.optimize.minimize
    runs: dict[str, Callable[..., Any]] = {
        "dfo": partial(ours, method="dfo"),
        "NLopt's BOBYQA": partial(_bobyqa, x0=x0, limit=limit),
        "COBYQA": partial(theirs, x0=x0, method="COBYQA", options={"maxfev": limit}),
        "sqp": partial(ours, method="sqp"),
        "SLSQP": partial(theirs, x0=x0, method="SLSQP", options={"maxiter": 20}),
    }
    fits: dict[str, Callable[..., Any]] = {
        "dfo in a fit": partial(basin.least_squares, x0=x0, method="dfo", max_evals=limit),
        "DFO-LS": partial(_dfo_ls, x0=x0, limit=limit),
    }
    timers = {name: partial(own_time, run, "value") for name, run in runs.items()}
    timers |= {name: partial(own_time, run, "residuals") for name, run in fits.items()}
    times = interleaved(timers, repeats)
    return [[a, b, n, 1e6 * times[a], 1e6 * times[b], times[a] / times[b]] for a, b in MODEL_PAIRS]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="L-BFGS with a million variables")
    parser.add_argument("--models", action="store_true", help="dfo and sqp, with values only")
    options = parser.parse_args()
    print(f"{hardware()}; µs of own time per evaluation\n")
    header = ["method", "n", "bounds", "basin", "SciPy", "ratio"]
    if options.models:
        rows = models(10, repeats=9) + models(50, repeats=1)
        print_table(["method", "peer", "n", "basin", "the peer", "ratio"], rows)
        return
    if not options.large:
        print_table(header, [compare(*pair, n=10, limit=1500, repeats=101) for pair in PAIRS])
        return
    n, rows = 10**6, []
    for ours, theirs, bounded in PAIRS[:2]:
        memory = peak_vectors(runners(ours, theirs, n, bounded, 12)["basin"], n)
        rows.append([*compare(ours, theirs, bounded, n, limit=25, repeats=1), memory])
    print_table([*header, "basin's peak, in vectors"], rows)


if __name__ == "__main__":
    main()
