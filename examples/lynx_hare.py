"""Calibrate the Lotka-Volterra model to 21 years of pelt counts, on all cores.

This is ``make demo``. The figures need the ``plot`` extra.
"""

import matplotlib.pyplot as plt
import numpy as np
from lotka_volterra import GUESS, NAMES, PELTS, YEARS, simulate, sum_of_squares

import basin

result = basin.minimize(
    sum_of_squares,
    GUESS,
    # Each guess may be out by a factor of five. The search starts within a fifth of it.
    bounds=np.column_stack([GUESS / 5, GUESS * 5]),
    sigma=GUESS / 5,
    tol_fun=1e-8,  # the integration is no more exact than this
    max_evals=10_000,
    seed=1,
    n_jobs=-1,
    progress=True,
    history=True,
)
print(f"sum of squares {result.fun:.4f}, {result.nfev} evaluations, {result.state.elapsed:.1f} s")
for name, guess, value in zip(NAMES, GUESS, result.x, strict=True):
    print(f"{name:>5} = {value:<10.5g} guessed {guess:g}")

figure, axes = plt.subplots(figsize=(8, 4.5), layout="constrained")
years = np.linspace(YEARS[0], YEARS[-1], 400)
for animal, counts, curve in zip(("hare", "lynx"), PELTS, simulate(result.x, years), strict=True):
    (line,) = axes.plot(years, curve, label=f"{animal}, model")
    axes.plot(YEARS, counts, "o", color=line.get_color(), label=f"{animal}, counted")
axes.set(xlabel="year", ylabel="pelts, thousands", xticks=YEARS[::5], ylim=(0, 90))
axes.legend(ncols=4, loc="upper center", frameon=False)
figure.savefig("lynx_hare.png")
basin.plot.run(result, names=NAMES).savefig("lynx_hare_run.png")
print("wrote lynx_hare.png (the fit) and lynx_hare_run.png (the search)")
