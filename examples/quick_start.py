"""Minimise a function of five variables, with no derivatives and no settings."""

import numpy as np

import basin


def rosenbrock(x: np.ndarray) -> float:
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


result = basin.minimize(rosenbrock, np.zeros(5), sigma=0.5, seed=1)
print(result)
