"""Digits, evaluations and time on NIST's 54 certified fits, beside SciPy.

Run it as ``python -m bench.nist``.
"""

import warnings
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean
from typing import Any

import numpy as np
from scipy import optimize

import basin
from bench.measure import hardware, interleaved, print_table, seconds
from problems.nist import NAMES, Array, digits, load

# A contender takes the residual function, the Jacobian and the start, and returns the parameters.
Contender = Callable[[Any, Any, Array], Array]
REPEATS = 5

WITHOUT_JACOBIAN: dict[str, Contender] = {
    "leastsq": lambda f, _, x0: optimize.leastsq(f, x0)[0],
    "least_squares, lm": lambda f, _, x0: optimize.least_squares(f, x0, method="lm").x,
    "basin": lambda f, _, x0: basin.least_squares(f, x0).x,
}


def at_tolerance(tol: float, given: bool) -> dict[str, Contender]:
    """MINPACK and basin at the same tolerances. Only basin computes the covariance as well.

    MINPACK's limit on evaluations is raised, since its default ends the slowest fits early.
    """
    return {
        "leastsq": lambda f, jac, x0: optimize.leastsq(
            f, x0, Dfun=jac if given else None, ftol=tol, xtol=tol, maxfev=100_000
        )[0],
        "basin": lambda f, jac, x0: (
            basin.least_squares(f, x0, jac=jac if given else None, tol_fun=tol, tol_x=tol).x
        ),
    }


class Counted:
    """Counts calls from outside, so that every contender is counted alike."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self.function, self.calls = function, 0

    def __call__(self, x: Array) -> Array:
        self.calls += 1
        return self.function(x)


def compare(title: str, contenders: dict[str, Contender]) -> None:
    """Print a table of geometric means, with times relative to the first contender's."""
    records: dict[str, list[tuple[float, int, int, float]]] = {name: [] for name in contenders}
    for problem in map(load, NAMES):
        for x0 in problem.starts:
            runs = {
                name: partial(seconds, partial(fit, problem.residual, problem.jacobian, x0))
                for name, fit in contenders.items()
            }
            times = interleaved(runs, REPEATS)
            for name, fit in contenders.items():
                residual, jacobian = Counted(problem.residual), Counted(problem.jacobian)
                right = digits(fit(residual, jacobian, x0), problem.certified)
                records[name].append((right, residual.calls, jacobian.calls, times[name]))
    rows, first = [], 0.0
    for name, record in records.items():
        rights, evaluations, jacobians, durations = zip(*record, strict=True)
        time = geometric_mean(durations)
        first = first or time
        counts = geometric_mean(evaluations), geometric_mean(jacobians) if all(jacobians) else None
        solved = (sum(right >= least for right in rights) for least in (4, 6))
        rows.append((name, *solved, *counts, 1e6 * time, time / first))
    header = (title, "4 digits", "6 digits", "evaluations", "Jacobians", "µs", "relative time")
    print_table(header, rows)


def short_fit() -> None:
    """``curve_fit`` of a decay to 50 points, where the libraries' own time is most of the whole."""
    times = np.linspace(0, 4, 50)

    def decay(t: Array, height: float, rate: float, offset: float) -> Array:
        return height * np.exp(-rate * t) + offset

    data = decay(times, 2.5, 1.3, 0.5) + 0.05 * np.random.default_rng(1).normal(size=times.size)
    fits = {
        "SciPy": optimize.curve_fit,
        "basin": basin.curve_fit,
        "SciPy, tolerances 1e-15": partial(optimize.curve_fit, ftol=1e-15, xtol=1e-15),
        "basin, tolerances 1.5e-8": partial(basin.curve_fit, tol_fun=1.5e-8, tol_x=1.5e-8),
    }
    runs = {k: partial(seconds, partial(f, decay, times, data, [1, 1, 1])) for k, f in fits.items()}
    durations = interleaved(runs, 501)
    rows = [(name, 1e6 * time, time / durations["SciPy"]) for name, time in durations.items()]
    print_table(("curve_fit of a decay to 50 points", "µs", "relative time"), rows)


def main() -> None:
    print(hardware(), end="\n\n")
    with warnings.catch_warnings(action="ignore"):  # the models overflow at wild points
        compare("no Jacobian, defaults", WITHOUT_JACOBIAN)
        for tolerance in (1.49012e-8, 1e-15):  # the first is leastsq's default
            for given in (False, True):
                title = f"{'Jacobian' if given else 'no Jacobian'}, tolerances {tolerance:.2g}"
                compare(title, at_tolerance(tolerance, given))
        short_fit()


if __name__ == "__main__":
    main()
