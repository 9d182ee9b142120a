"""Evaluate a whole generation in one call, and restart to escape local minima.

For a cheap NumPy function this is faster than any pool of workers.
"""

import numpy as np

import basin


def rastrigin(points: np.ndarray) -> np.ndarray:
    """One value for each row."""
    return np.sum(points**2 + 10 * (1 - np.cos(2 * np.pi * points)), axis=1)


result = basin.minimize(
    rastrigin,
    np.full(10, 3.0),
    bounds=[(-5.12, 5.12)] * 10,
    vectorized=True,
    restarts="ipop",
    target=1e-8,
    max_evals=1_000_000,
    seed=1,
)
print(result)
