"""A design problem whose objective returns ``Outputs``, and its twin with declared constraints."""

import math

import numpy as np
from scipy.optimize import NonlinearConstraint

import basin
from basin.api.methods.table import methods_that_honour
from tests.helpers import assert_same_run

X0 = [2.0, 2.0, 2.0]
BOX = [(-3, 3)] * 3
CONSTRAINED = methods_that_honour("constraints")
#: The point of the unit ball with x[2] = 0 that is nearest to (3, 4, 1).
SOLUTION, LEAST = [0.6, 0.8, 0.0], 17.0


def cost(x):
    return (x[0] - 3) ** 2 + (x[1] - 4) ** 2 + (x[2] - 1) ** 2


def gradient(x):
    return 2 * (x - [3, 4, 1])


def excess(x):
    return x[0] ** 2 + x[1] ** 2 + x[2] ** 2 - 1


def height(x):
    return x[2]


BALL, PLANE = NonlinearConstraint(excess, -np.inf, 0), NonlinearConstraint(height, 0, 0)


def simulate(x):
    return basin.Outputs(cost(x), nonpositive=[excess(x)], zero=[height(x)], info={"at": x})


def simulate_ball(x):
    """For use beside the declared ``PLANE``."""
    return basin.Outputs(cost(x), nonpositive=excess(x), info={"at": x})


def with_info(x):
    return basin.Outputs(cost(x), info={"at": x})


class Calls:
    """Keeps the points of a function's calls. The first ``failing`` fail, in turn in three ways."""

    def __init__(self, function, failing=0, interruptions=()):
        self.function, self.failing, self.interruptions = function, failing, set(interruptions)
        self.points, self.bad = [], {}

    @property
    def repeats(self):
        return len(self.points) - len(set(self.points))

    def __call__(self, x):
        self.points.append(key := x.tobytes())
        if len(self.points) in self.interruptions:
            raise KeyboardInterrupt
        if len(self.bad) < self.failing:
            self.bad.setdefault(key, len(self.bad) % 3)
        if self.bad.get(key) == 0:
            raise RuntimeError("the mesh is broken")
        return {1: math.nan, 2: math.inf}[self.bad[key]] if key in self.bad else self.function(x)


def options_for(method, **more):
    return {"method": method, "bounds": BOX, "seed": 3, "max_evals": 150, **more}


def assert_info_is_of_x(result):
    np.testing.assert_array_equal(result.info["at"], result.x)


def check_outputs_on_workers(**where):
    """Workers give the serial run, with failures and with declared constraints too."""

    def fragile(x):  # which travels by value, since a worker may not find this module
        if x[0] > 2.2:
            raise RuntimeError("the mesh is broken")
        outputs = basin.Outputs(x.sum(), nonpositive=[x @ x - 1], info={"at": x})
        return math.nan if x[1] > 2.2 else outputs

    level = {"type": "eq", "fun": lambda x: x[2]}
    for method, declared in [("cma-es", ()), ("cma-es", level), ("sqp", ())]:
        options = options_for(method, on_error="reject", max_evals=30, constraints=declared)
        result = basin.minimize(fragile, X0, **where, **options)
        assert_same_run(result, basin.minimize(fragile, X0, **options))
        assert_info_is_of_x(result)
    result = basin.minimize(fragile, X0, **where, **options | {"method": None}, asynchronous=True)
    assert result.nfev == 30
    assert result.constraint_violation == max(result.x @ result.x - 1, 0)
    assert_info_is_of_x(result)
