"""The constrained methods beside SLSQP, on problems of Hock and Schittkowski."""

import statistics
import warnings
from typing import Any

import scipy.optimize

import basin
from bench.measure import print_table
from problems.hock_schittkowski import PROBLEMS, HsProblem


def outcome(method: str, problem: HsProblem, derivatives: bool) -> Any:
    """The result of one of basin's methods with its defaults, or of SLSQP."""
    arguments = problem.arguments(derivatives)
    with warnings.catch_warnings(action="ignore"):
        if method == "SLSQP":
            options = {"ftol": 1e-10, "maxiter": 1000}
            return scipy.optimize.minimize(**arguments, method=method, options=options)
        return basin.minimize(**arguments, method=method)


def main() -> None:
    rows = []
    for method in ("sqp", "augmented-lagrangian", "barrier", "SLSQP"):
        for derivatives in (True, False):
            results = {problem: outcome(method, problem, derivatives) for problem in PROBLEMS}
            missed = [p.number for p, result in results.items() if not p.is_solved(result.x)]
            calls = statistics.geometric_mean(result.nfev for result in results.values())
            given = "given" if derivatives else "differenced"
            rows.append([method, given, len(results) - len(missed), calls, missed or None])
    print_table(["method", "derivatives", f"solved of {len(PROBLEMS)}", "calls", "missed"], rows)


if __name__ == "__main__":
    main()
