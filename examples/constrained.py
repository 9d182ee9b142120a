"""Design the can that holds a litre with the least metal, and fits a shelf 9 cm high."""

import numpy as np
from scipy.optimize import NonlinearConstraint

import basin


def area(size: np.ndarray) -> float:
    radius, height = size
    return 2 * np.pi * radius * (radius + height)


def litres(size: np.ndarray) -> float:
    radius, height = size
    return np.pi * radius**2 * height / 1000


result = basin.minimize(
    area,
    [10.0, 5.0],
    # Bounds hold at every call. Constraints hold at the result, and may be broken on the way.
    bounds=[(1, 20), (1, 9)],
    constraints=NonlinearConstraint(litres, 1, np.inf),
    seed=1,
)
print(result)
print(f"radius {result.x[0]:.3f} cm, height {result.x[1]:.3f} cm, {litres(result.x):.4f} litres")
