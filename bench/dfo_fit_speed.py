"""The own time of the derivative-free fit for each evaluation, beside DFO-LS and NLopt's BOBYQA.

Run it as ``python -m bench.dfo_fit_speed``. It is processor time, less that of the residuals, on
Rosenbrock's chain, with a budget that ends while every contender is still descending.
"""

import contextlib
import warnings
from collections.abc import Callable
from functools import partial
from time import process_time

import numpy as np
from threadpoolctl import threadpool_limits

import basin
from basin._typing import Vector
from bench.measure import hardware, interleaved, print_table

Residual = Callable[[Vector], Vector]
REPEATS = 5


def _basin(residual: Residual, x0: Vector, budget: int) -> None:
    basin.least_squares(residual, x0, method="dfo", max_evals=budget)


def _dfo_ls(residual: Residual, x0: Vector, budget: int) -> None:
    import dfols

    with warnings.catch_warnings(action="ignore"):
        dfols.solve(residual, x0, maxfun=budget, do_logging=False)


def _bobyqa(residual: Residual, x0: Vector, budget: int) -> None:
    import nlopt

    solver = nlopt.opt(nlopt.LN_BOBYQA, x0.size)
    solver.set_min_objective(lambda x, gradient: float((r := residual(x)) @ r))
    solver.set_initial_step(0.1)
    solver.set_maxeval(budget)
    with contextlib.suppress(nlopt.RoundoffLimited):
        solver.optimize(x0)


CONTENDERS = {"basin": _basin, "DFO-LS": _dfo_ls, "BOBYQA": _bobyqa}


def own_time(fit: Callable[[Residual, Vector, int], None], n: int) -> float:
    """Microseconds for each evaluation."""
    inside = []

    def residual(x: Vector) -> Vector:
        start = process_time()
        values = np.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])
        inside.append(process_time() - start)
        return values

    start = process_time()
    fit(residual, np.full(n, -1.2), 6 * (n + 1))
    return 1e6 * (process_time() - start - sum(inside)) / len(inside)


def main() -> None:
    print(hardware(), end="\n\n")
    rows = []
    with threadpool_limits(1):
        for n in (10, 50):
            runs = {name: partial(own_time, fit, n) for name, fit in CONTENDERS.items()}
            own, *others = interleaved(runs, REPEATS).values()
            rows.append((n, own, *others, *(own / other for other in others)))
    ratios = (f"basin / {name}" for name in list(CONTENDERS)[1:])
    print_table(("n", *(f"{name}, µs" for name in CONTENDERS), *ratios), rows)


if __name__ == "__main__":
    main()
