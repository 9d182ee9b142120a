"""Default fits of the Moré-Garbow-Hillstrom problems from far starts and in other units.

Run it as ``python -m bench.mgh_fits``. A fit counts as solved if it ends at a published minimum.
"""

import warnings
from statistics import geometric_mean

import numpy as np
from scipy import optimize

from bench.measure import print_table
from bench.nist import WITHOUT_JACOBIAN, Contender, Counted
from problems.mgh import PROBLEMS, Array, MghProblem

CONTENDERS: dict[str, Contender] = WITHOUT_JACOBIAN | {
    "least_squares, trf": lambda f, _, x0: optimize.least_squares(f, x0).x
}


def trial(fit: Contender, problem: MghProblem, factor: int, units: Array) -> tuple[bool, int]:
    """Whether it is solved, and the evaluations. ``units`` are the residuals', then the others."""
    x0 = factor * problem.x0 if factor == 1 or problem.x0.any() else problem.x0 + factor
    residual = Counted(lambda x: units[0] * problem.residual(x / units[1:]))
    try:
        x = fit(residual, None, x0 * units[1:])
    except (ValueError, np.linalg.LinAlgError):  # SciPy's answer to values that overflow
        return False, residual.calls
    return problem.is_solved(problem.cost(x / units[1:])), residual.calls


def main() -> None:
    rows = []
    for factor, decades in ((1, 0), (10, 0), (100, 0), (1, 6), (10, 6), (100, 6)):
        rng = np.random.default_rng(0)
        units = [10 ** rng.uniform(-decades, decades, each.x0.size + 1) for each in PROBLEMS]
        cells = []
        for fit in CONTENDERS.values():
            with warnings.catch_warnings(action="ignore"):
                trials = [trial(fit, p, factor, u) for p, u in zip(PROBLEMS, units, strict=True)]
            solved, calls = zip(*trials, strict=True)
            cells.append(f"{sum(solved)} ({geometric_mean(calls):.0f})")
        rows.append((f"{factor} x0", f"1e±{decades}" if decades else "as given", *cells))
    print(f"Solved of {len(PROBLEMS)}, and the geometric mean of the evaluations\n")
    print_table(("start", "units", *CONTENDERS), rows)


if __name__ == "__main__":
    main()
