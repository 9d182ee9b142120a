"""Fits from ranges alone, and confidence intervals beside lmfit's and the truth.

Run it as ``python -m bench.calibration``, with any of ``starts``, ``lynx``, ``search``, ``nist``
and ``coverage`` to run only those parts.
"""

import statistics
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

import basin
from bench.measure import print_table
from bench.nist import Counted
from examples import lotka_volterra
from problems import calibration, nist
from problems.calibration import Array, Calibration

SEEDS, STARTS, BUDGET, EXPERIMENTS = range(20), 16, 2000, 1000
Family = Callable[[int], Calibration]


def lynx_and_hare(seed: int) -> Calibration:
    """The example's model, in a box of a factor of five around its guess."""

    def populations(years: Array, *listed: float, **named: float) -> Array:
        return lotka_volterra.simulate(np.array(listed or list(named.values())), years)

    guesses = zip(lotka_volterra.NAMES, lotka_volterra.GUESS, strict=True)
    ranges = {name: (guess / 5, guess * 5) for name, guess in guesses}
    optimum = np.array([0.4812, 0.02483, 0.926, 0.02753, 34.91, 3.862])
    return Calibration(populations, lotka_volterra.YEARS, lotka_volterra.PELTS, ranges, optimum)


def from_the_truth(case: Calibration) -> basin.Result:
    """The fit that starts where the data came from."""
    sides = np.transpose(list(case.ranges.values()))
    return basin.curve_fit(case.model, case.x, case.y, case.truth, bounds=sides)


def search(family: Family, seeds: Iterable[int]) -> tuple[int, int, float, float, int]:
    """How often the optimum is reached, and confirmed; when it is reached, and the whole cost."""
    reached, confirmed, totals = [], 0, []
    for seed in seeds:
        case = family(seed)
        goal = (1 + 1e-6) * from_the_truth(case).fun
        options: dict[str, Any] = {"starts": STARTS, "seed": seed, "max_evals": BUDGET}
        fit = basin.curve_fit(case.model, case.x, case.y, case.ranges, history=True, **options)
        if fit.fun <= goal:
            reached.append(next((e.nfev for e in fit.history or () if e.fun <= goal), fit.nfev))
            confirmed += fit.success
        totals.append(fit.nfev)
    first = float(statistics.median(reached or [np.nan]))
    return len(reached), confirmed, first, float(statistics.median(totals)), max(totals)


def searches(*families: Family) -> None:
    header = f"of {len(SEEDS)} seeds", "reached", "with success", "first at", "evaluations", "most"
    print_table(header, [(family.__name__, *search(family, SEEDS)) for family in families])


def scalar_search(is_centred: bool, seeds: Iterable[int] = range(30)) -> tuple[int, float]:
    """How often ``basin.search`` gets the lynx and hare model's sum of squares to 595, and when.

    The box is a factor of five around the guess, or else around a point up to a factor of two off.
    """
    reached = []
    for seed in seeds:
        shifts = np.random.default_rng(seed).uniform(-1, 1, lotka_volterra.GUESS.size)
        centre = lotka_volterra.GUESS * (1 if is_centred else 2**shifts)
        options: dict[str, Any] = {"max_evals": BUDGET, "target": 595, "seed": seed}
        found = basin.search(lotka_volterra.sum_of_squares, np.outer(centre, [0.2, 5]), **options)
        reached += [found.nfev] * (found.fun <= 595)
    return len(reached), float(statistics.median(reached or [np.nan]))


def lmfit_intervals(problem: nist.NistProblem, residual: Counted) -> Array | None:
    """lmfit's 95% profile intervals from the certified values, or None if it finds none."""
    import lmfit

    # Its differences and root finder have absolute tolerances, so its parameters are scaled to 1.
    parameters = lmfit.create_params(**{f"b{j}": 1.0 for j in range(problem.certified.size)})
    minimizer = lmfit.Minimizer(
        lambda p: residual(problem.certified * list(p.valuesdict().values())), parameters
    )
    try:
        result = minimizer.leastsq()
        residual.calls = 0
        found = lmfit.conf_interval(minimizer, result, sigmas=[0.95])
    except (ValueError, lmfit.minimizer.MinimizerException):
        return None
    limits = np.array([[rows[0][1], rows[-1][1]] for rows in found.values()])
    return np.sort(problem.certified[:, np.newaxis] * limits) if np.isfinite(limits).all() else None


def beside_lmfit(name: str) -> tuple[str, float | None, int, int | None]:
    """The largest difference of a limit, in percent of the width, and the evaluations of each."""
    problem = nist.load(name)
    ours, theirs = Counted(problem.residual), Counted(problem.residual)
    fit = basin.least_squares(ours, problem.certified)
    intervals, peer = basin.confidence_intervals(fit), lmfit_intervals(problem, theirs)
    if peer is None:
        return name, None, ours.calls - fit.nfev, None
    difference = 100 * float((np.abs(intervals - peer) / np.diff(peer)).max())
    return name, difference, ours.calls - fit.nfev, theirs.calls


def coverage(family: Family, count: int) -> dict[str, Array]:
    """For each method, the percentage of experiments in which each interval holds the truth."""
    held: dict[str, list[Any]] = {"profile": [], "linear": []}
    for case in map(family, range(count)):
        fit = from_the_truth(case)
        for method, record in held.items():
            low, high = basin.confidence_intervals(fit, method=method).T
            record.append((low <= case.truth) & (case.truth <= high))
    return {method: 100 * np.mean(record, axis=0) for method, record in held.items()}


def main(parts: list[str]) -> None:
    if "starts" in parts:
        searches(calibration.damped_sinusoid, calibration.three_peaks)
    if "lynx" in parts:
        searches(lynx_and_hare)
    if "search" in parts:
        boxes = {"around the guess": True, "shifted": False}
        rows = [(name, *scalar_search(is_centred)) for name, is_centred in boxes.items()]
        print_table(("box", "of 30 seeds, reached", "first at"), rows)
    if "nist" in parts:
        header = "NIST", "difference, % of width", "evaluations", "lmfit's"
        print_table(header, map(beside_lmfit, nist.NAMES))
    if "coverage" in parts:
        rows = []
        for family in (calibration.few_doses, calibration.noisy_decay):
            shares = coverage(family, EXPERIMENTS).values()
            rows.append((family.__name__, *(", ".join(map("{:.1f}".format, s)) for s in shares)))
        print_table((f"% held, of {EXPERIMENTS:,}", "profile", "linear"), rows)


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):  # the models overflow at wild points
        main(sys.argv[1:] or ["starts", "lynx", "search", "nist", "coverage"])
