"""Objectives and checks that many tests share."""

import numpy as np


def sphere(x):
    return float(x @ x)


def rosenbrock(x):
    return float(np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))


class Recorder:
    """Wraps a function, and keeps each point and value."""

    def __init__(self, function):
        self.function = function
        self.points = []
        self.values = []

    def __call__(self, x, *args):
        self.points.append(np.array(x))
        self.values.append(self.function(x, *args))
        return self.values[-1]

    @property
    def calls(self):
        return len(self.points)


def assert_same_run(one, other):
    """Two results agree bit for bit."""
    np.testing.assert_array_equal(one.x, other.x)
    assert (one.fun, one.nfev, one.nit, one.reason) == (
        other.fun,
        other.nfev,
        other.nit,
        other.reason,
    )
