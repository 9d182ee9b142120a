"""Calibrate the Lotka-Volterra model to 21 years of pelt counts from ranges alone, on all cores.

A cycle that drifts out of phase makes many minima, so 16 fits start all over the ranges. This is
``make demo``. The figures need the ``plot`` extra.
"""

import matplotlib.pyplot as plt
import numpy as np
from lotka_volterra import PELTS, YEARS, Array, simulate

import basin


def populations(years: Array, **parameters: float) -> Array:
    return simulate(np.array(list(parameters.values())), years)


def between(lower: float, upper: float) -> basin.Parameter:
    return basin.Parameter(lower=lower, upper=upper, log=True)


ranges = {
    "a": between(0.12, 3),  # the hares' growth, per year
    "b": between(0.004, 0.1),  # their loss to a thousand lynx
    "c": between(0.12, 3),  # the lynx's decline
    "d": between(0.004, 0.1),  # their gain from a thousand hares
    "H(0)": between(6, 150),
    "L(0)": between(0.8, 20),
}
fit = basin.curve_fit(
    populations, YEARS, PELTS, ranges, starts=16, seed=1, n_jobs=-1, progress=True
)
print(fit.report())

print("\n95% confidence intervals, by profile")
for name, value, (low, high) in zip(ranges, fit.x, basin.confidence_intervals(fit), strict=True):
    print(f"{name:>4} = {value:<8.4g} from {low:.4g} to {high:.4g}")

figure, axes = plt.subplots(figsize=(8, 4.5), layout="constrained")
years = np.linspace(YEARS[0], YEARS[-1], 400)
curves, bands = simulate(fit.x, years), zip(*basin.confidence_band(fit, years), strict=True)
for animal, counts, curve, band in zip(("hare", "lynx"), PELTS, curves, bands, strict=True):
    (line,) = axes.plot(years, curve, label=f"{animal}, model")
    axes.fill_between(years, *band, color=line.get_color(), alpha=0.2, linewidth=0)
    axes.plot(YEARS, counts, "o", color=line.get_color(), label=f"{animal}, counted")
axes.set(xlabel="year", ylabel="pelts, thousands", xticks=YEARS[::5], ylim=(0, 90))
axes.legend(ncols=4, loc="upper center", frameon=False)
figure.savefig("lynx_hare.png")
basin.plot.profiles(fit).savefig("lynx_hare_profiles.png")
print("\nwrote lynx_hare.png (the fit, with its 95% band) and lynx_hare_profiles.png")
