"""Fit the Lotka-Volterra model to the lynx and hare counts by least squares, on two workers.

Each Jacobian takes six or twelve integrations, which go to the workers as one batch.
"""

import numpy as np
from lotka_volterra import GUESS, NAMES, PELTS, YEARS, Array, simulate

import basin


def populations(years: Array, *parameters: float) -> Array:
    return simulate(np.array(parameters), years)


# A fit finds the nearest minimum, and a cycle that drifts out of phase makes many of them.
# So the first seven years are fitted first, and give the start for the whole series.
options = {"bounds": (0, np.inf), "names": NAMES, "n_jobs": 2}
early = basin.curve_fit(populations, YEARS[:7], PELTS[:, :7], GUESS, tol_fun=1e-4, **options)
result = basin.curve_fit(populations, YEARS, PELTS, early.x, **options)
print(result.report())
