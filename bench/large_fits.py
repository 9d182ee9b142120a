"""A fit of a million points and a sparse one of 100,000 parameters, beside SciPy.

Run it as ``python -m bench.large_fits``. The memory figure needs Linux or macOS.
"""

import subprocess
import sys
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import optimize, sparse

import basin
from bench.measure import hardware, interleaved, print_table, seconds
from problems.mgh import Array, broyden_tridiagonal

Fits = dict[str, Callable[[], Array]]


def sparse_fits(given: bool, n: int = 100_000) -> Fits:
    """Broyden's tridiagonal system, with its Jacobian or only the pattern of it."""

    def jacobian(x: Array) -> sparse.csr_array:
        diagonals = [np.full(n - 1, -1.0), 3 - 4 * x, np.full(n - 1, -2.0)]
        return sparse.diags_array(diagonals, offsets=[-1, 0, 1], format="csr")

    x0 = -np.ones(n)
    options = {"jac": jacobian} if given else {"jac_sparsity": jacobian(x0)}
    return {
        "scipy": lambda: optimize.least_squares(broyden_tridiagonal, x0, **options).fun,
        "basin": lambda: basin.least_squares(broyden_tridiagonal, x0, **options).residuals,
    }


def dense_fits(given: bool, m: int = 1_000_000) -> Fits:
    """Three Gaussian peaks on a constant, with noise."""
    t = np.linspace(0, 10, m)

    def model(p: Array) -> Array:
        return p[9] + sum(a * np.exp(-(((t - c) / w) ** 2)) for a, c, w in p[:9].reshape(3, 3))

    def jacobian(p: Array) -> Array:
        columns = np.ones((10, m))
        for k, (a, c, w) in enumerate(p[:9].reshape(3, 3)):
            z = (t - c) / w
            columns[3 * k] = np.exp(-(z**2))
            columns[3 * k + 1] = 2 * a / w * z * columns[3 * k]
            columns[3 * k + 2] = z * columns[3 * k + 1]
        return columns.T

    rng = np.random.default_rng(0)
    truth = np.array([3, 2, 0.7, 2, 5, 1, 4, 7.5, 0.8, 1])
    y = model(truth) + 0.1 * rng.normal(size=m)
    x0, jac = truth * rng.uniform(0.9, 1.1, 10), jacobian if given else None

    def residual(p: Array) -> Array:
        return model(p) - y

    return {
        "scipy": lambda: residual(optimize.leastsq(residual, x0, Dfun=jac)[0]),
        "basin": lambda: residual(basin.least_squares(residual, x0, jac=jac).x),
    }


def peak_megabytes() -> float:
    """The peak resident memory of a new process that solves the sparse problem."""
    program = (
        "import resource, bench.large_fits as fits; fits.sparse_fits(given=False)['basin']();"
        "print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    )
    peak = int(subprocess.check_output([sys.executable, "-c", program]))
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


def main() -> None:
    print(hardware(), end="\n\n")
    print(f"Peak memory of the sparse fit: {peak_megabytes():.0f} MB\n")
    rows = []
    for title, make in (
        ("sparse, against trf", sparse_fits),
        ("dense, against leastsq", dense_fits),
    ):
        for given in (False, True):
            fits = make(given)
            squares = [f"{np.sum(fit() ** 2):.10g}" for fit in fits.values()]
            times = interleaved({name: partial(seconds, fit) for name, fit in fits.items()}, 5)
            jacobian = "given" if given else "differences"
            rows.append(
                (title, jacobian, *times.values(), times["basin"] / times["scipy"], *squares)
            )
    header = ("fit", "Jacobian", "SciPy, s", "basin, s", "ratio", "SciPy's ‖r‖²", "basin's ‖r‖²")
    print_table(header, rows)


if __name__ == "__main__":
    main()
