"""Points that fill a box evenly, for the start of a search."""

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.random import RandomStream


def latin_hypercube(random: RandomStream, count: int, lower: Vector, upper: Vector) -> Matrix:
    """``count`` rows, with one in each of as many equal slices of every variable's interval.

    It is the design of McKay, Beckman and Conover (1979). The bounds must be finite.
    """
    shape = count, lower.size
    slices = np.argsort(random.uniform(shape), axis=0, kind="stable")
    shares = (slices + random.uniform(shape)) / max(count, 1)
    return np.clip((1 - shares) * lower + shares * upper, lower, upper)
