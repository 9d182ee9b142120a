"""The local methods beside SciPy's, on the problems of Moré, Garbow and Hillstrom.

Each pair runs twice. With both libraries' defaults, the calls up to the stop are counted. With
every tolerance off, the calls up to the first value that solves the problem are counted, which
compares the searches apart from their stopping rules.
"""

import argparse
import statistics
import warnings
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.optimize

import basin
from basin._typing import Matrix, Vector
from basin.framework.differences.finite_diff import FiniteDiff
from bench.measure import print_table
from problems.mgh import PROBLEMS, MghProblem

BUDGET = 20_000


@dataclass(frozen=True)
class Pair:
    """One of basin's methods, its counterpart, and how many derivatives both are given."""

    ours: str
    theirs: str
    derivatives: int
    adaptive: bool = False

    @property
    def label(self) -> str:
        given = ("values only", "gradient", "gradient and Hessian")[self.derivatives]
        return f"{self.ours} / {self.theirs}{', adaptive' * self.adaptive} ({given})"


PAIRS = [
    Pair("lbfgs", "L-BFGS-B", 1),
    Pair("lbfgs", "L-BFGS-B", 0),
    Pair("bfgs", "BFGS", 1),
    Pair("bfgs", "BFGS", 0),
    Pair("trust-region", "trust-exact", 2),
    Pair("nelder-mead", "Nelder-Mead", 0),
    Pair("nelder-mead", "Nelder-Mead", 0, adaptive=True),
]
_SCIPY_WITHOUT_TOLERANCES: dict[str, dict[str, float]] = {
    "L-BFGS-B": {"ftol": 0, "gtol": 0, "maxfun": BUDGET},
    "BFGS": {"gtol": 0},
    "trust-exact": {"gtol": 0},
    "Nelder-Mead": {"xatol": 0, "fatol": 0},
}


class _DoneError(Exception):
    pass


class Counted:
    """A problem that counts its calls, and can end the run once it is solved."""

    def __init__(self, problem: MghProblem, until_solved: bool) -> None:
        self.problem, self.until_solved = problem, until_solved
        self.calls = 0
        self.best = np.inf

    @property
    def solved(self) -> bool:
        return any(abs(self.best - least) <= 1e-5 * least + 1e-8 for least in self.problem.minima)

    def cost(self, x: Vector) -> float:
        if self.calls == BUDGET or (self.until_solved and self.solved):
            raise _DoneError
        self.calls += 1
        value = float(self.problem.cost(x))
        self.best = min(self.best, value)
        return value

    def gradient(self, x: Vector) -> Vector:
        return np.array([self.problem.cost(z).imag for z in x + 1e-40j * np.eye(x.size)]) * 1e40

    def hessian(self, x: Vector) -> Matrix:
        return FiniteDiff(SimpleNamespace(gradient=self.gradient, cost=self.problem.cost)).hessian(
            x
        )


def calls(
    pair: Pair, ours: bool, problem: MghProblem, x0: Vector, until_solved: bool
) -> int | None:
    """The calls of the objective in one run, or None if it did not solve the problem."""
    counted = Counted(problem, until_solved)
    given: dict[str, Any] = dict(
        [("jac", counted.gradient), ("hess", counted.hessian)][: pair.derivatives]
    )
    try:
        with warnings.catch_warnings(action="ignore"):
            if ours:
                if until_solved:
                    given["tol_x" if pair.ours == "nelder-mead" else "tol_grad"] = 0
                basin.minimize(counted.cost, x0, method=pair.ours, **given)
            else:
                options: dict[str, Any] = {"adaptive": True} if pair.adaptive else {}
                if until_solved:
                    options |= _SCIPY_WITHOUT_TOLERANCES[pair.theirs] | {"maxiter": BUDGET}
                scipy.optimize.minimize(
                    counted.cost, x0, method=pair.theirs, options=options, **given
                )
    except _DoneError:
        pass
    except (ValueError, UnboundLocalError):  # trust-exact gives up on a Hessian that overflows
        if ours:
            raise
    return counted.calls if counted.solved else None


def compare(pair: Pair, until_solved: bool, factor: float = 1.0) -> tuple[int, int, float]:
    """The problems that each side solves, and the mean ratio of calls on those that both do."""
    ours, theirs = (
        [calls(pair, side, problem, factor * problem.x0, until_solved) for problem in PROBLEMS]
        for side in (True, False)
    )
    ratios = [one / other for one, other in zip(ours, theirs, strict=True) if one and other]
    return sum(map(bool, ours)), sum(map(bool, theirs)), statistics.geometric_mean(ratios)


def calls_on_rosenbrock(method: str) -> tuple[float, int]:
    """The median calls to the target, without a gradient, and how many seeds reach it."""
    results = [
        basin.minimize(
            scipy.optimize.rosen, np.zeros(10), method=method, sigma=0.5, target=1e-8, seed=seed
        )
        for seed in range(15)
    ]
    needed = [result.nfev if result.fun <= 1e-8 else np.inf for result in results]
    return float(statistics.median(needed)), int(np.isfinite(needed).sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--factor", type=float, default=1.0, help="multiplies the standard starts")
    factor = parser.parse_args().factor
    print(f"{len(PROBLEMS)} problems; calls are basin's over SciPy's, geometric mean\n")
    rows = []
    for pair in PAIRS:
        row: list[object] = [pair.label]
        for until_solved in (True, False):
            ours, theirs, ratio = compare(pair, until_solved, factor)
            row += [f"{ours} / {theirs}", ratio]
        rows.append(row)
    print_table(["basin / SciPy", "solved", "calls to solve", "by default", "calls to stop"], rows)
    print_table(
        ["method", "calls to 1e-8 on Rosenbrock, n = 10, median of 15 seeds", "reached"],
        [[method, *calls_on_rosenbrock(method)] for method in ("cma-es", "cma-inject")],
    )


if __name__ == "__main__":
    main()
