"""The Lotka-Volterra model and the data that the lynx and hare example fits it to.

Hares H and lynx L follow H' = H (a - b L) and L' = L (d H - c). The data are the Hudson's Bay
Company's pelt counts, in thousands.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import solve_ivp

Array = NDArray[np.float64]

YEARS = np.arange(1900.0, 1921.0)
# fmt: off
HARE = np.array([30.0, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22.0, 25.4, 27.1,
                 40.3, 57.0, 76.6, 52.3, 19.5, 11.2, 7.6, 14.6, 16.2, 24.7])
LYNX = np.array([4.0, 6.1, 9.8, 35.2, 59.4, 41.7, 19.0, 13.0, 8.3, 9.1, 7.4,
                 8.0, 12.3, 19.5, 45.7, 51.1, 29.7, 15.8, 9.7, 10.1, 8.6])
# fmt: on
PELTS = np.array([HARE, LYNX])

NAMES = ("a", "b", "c", "d", "H(0)", "L(0)")
# Read off the data. A cycle takes 2 pi / sqrt(a c), about ten years, so a = c = 0.6. The
# populations circle round H = c / d and L = a / b, about 30 each. They start at the first counts.
GUESS = np.array([0.6, 0.02, 0.6, 0.02, 30.0, 4.0])


def simulate(parameters: Array, years: Array = YEARS) -> Array:
    """A row of hares and a row of lynx at ``years``, or NaN if the integration fails."""
    a, b, c, d, *start = parameters.tolist()

    def growth(year: float, populations: Array) -> tuple[float, float]:
        hare, lynx = populations.tolist()
        return hare * (a - b * lynx), lynx * (d * hare - c)

    span = (YEARS[0], years[-1])
    solution = solve_ivp(growth, span, start, "DOP853", years, rtol=1e-8, atol=1e-10)
    return solution.y if solution.success else np.full((2, years.size), np.nan)


def residuals(parameters: Array) -> Array:
    """Model minus data: 21 values for the hares, then 21 for the lynx."""
    return (simulate(parameters) - PELTS).ravel()


def sum_of_squares(parameters: Array) -> float:
    """The misfit of the model."""
    return float(np.sum(residuals(parameters) ** 2))
