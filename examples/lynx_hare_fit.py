"""Calibrate the Lotka-Volterra model to the lynx and hare counts from ranges alone, on two workers.

A cycle that drifts out of phase makes many minima, so 16 fits start all over the ranges.
"""

import numpy as np
from lotka_volterra import PELTS, YEARS, Array, simulate

import basin


def populations(years: Array, **parameters: float) -> Array:
    return simulate(np.array(list(parameters.values())), years)


def between(lower: float, upper: float) -> basin.Parameter:
    return basin.Parameter(None, lower, upper, log=True)


ranges = {
    "a": between(0.12, 3),  # the hares' growth, per year
    "b": between(0.004, 0.1),  # their loss to a thousand lynx
    "c": between(0.12, 3),  # the lynx's decline
    "d": between(0.004, 0.1),  # their gain from a thousand hares
    "H(0)": between(6, 150),
    "L(0)": between(0.8, 20),
}
fit = basin.curve_fit(populations, YEARS, PELTS, ranges, starts=16, seed=1, n_jobs=2)
print(fit.report())

print("\n95% confidence intervals, by profile")
for name, value, (low, high) in zip(ranges, fit.x, basin.confidence_intervals(fit), strict=True):
    print(f"{name:>4} = {value:<8.4g} from {low:.4g} to {high:.4g}")
