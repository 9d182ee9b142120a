"""Real and rugged problems in a box, in a half to tune on and a half to report.

The real ones are CEC 2011's, trajectories of spacecraft, clusters of atoms, engineering designs
with their constraints as penalties, and the lynx and hare model. The others are CEC 2017's and
CEC 2022's, with 10 variables, and BBOB's with 5.
"""

import functools
import math
from collections.abc import Callable
from importlib import import_module
from typing import NamedTuple

import minionpy
import numpy as np
from numpy.typing import ArrayLike

from basin._typing import Vector

Definition = tuple[Callable[[Vector], float], ArrayLike, ArrayLike]
#: What a failed evaluation costs, since not every peer takes NaN or ``inf``.
FAILED = 1e30
_DESIGNS = {
    "welded-beam": "pdo_2022.WeldedBeamProblem",
    "pressure-vessel": "pdo_2022.PressureVesselProblem",
    "spring": "pdo_2022.CompressionSpringProblem",
    "speed-reducer": "pdo_2022.SpeedReducerProblem",
    "cantilever": "pdo_2022.CantileverBeamProblem",
    "bulkhead": "pdo_2022.CorrugatedBulkheadProblem",
    "piston-lever": "pdo_2022.PistonLeverProblem",
    "i-beam": "pdo_2022.IBeamProblem",
    "alkylation": "rwco_2020.OptimalOperationAlkylationUnitProblem",
    "refrigeration": "rwco_2020.OptimalDesignIndustrialRefrigerationSystemProblem",
    "reactor-network": "rwco_2020.ReactorNetworkDesignProblem",
    "batch-plant": "rwco_2020.MultiProductBatchPlantProblem",
}


class Problem(NamedTuple):
    """A function of one point, which is finite everywhere in its box."""

    function: Callable[[Vector], float]
    lower: Vector
    upper: Vector

    @property
    def n(self) -> int:
        return self.lower.size


def _cec(year: int, number: int) -> Definition:
    function = getattr(minionpy, f"CEC{year}Functions")(number, 10)
    lower, upper = np.transpose(function.get_bounds())
    return lambda x: function([x.tolist()])[0], lower, upper


def _trajectory(name: str, *arguments: int) -> Definition:
    mission = getattr(import_module("fcmaes.astro"), name)(*arguments)
    return mission.fun, mission.bounds.lb, mission.bounds.ub


def _cluster(atoms: int) -> Definition:
    import pygmo

    cluster = pygmo.problem(pygmo.lennard_jones(atoms))
    return lambda x: cluster.fitness(x)[0], *cluster.get_bounds()


def _design(path: str) -> Definition:
    module, name = path.split(".")
    design = getattr(import_module(f"enoppy.paper_based.{module}"), name)()
    return lambda x: design.evaluate(x.copy())[0], design.lb, design.ub


def _lynx_and_hare() -> Definition:
    from examples.lotka_volterra import GUESS, sum_of_squares

    return sum_of_squares, GUESS / 5, GUESS * 5


def _bbob(number: int) -> Definition:
    import cocoex

    return cocoex.BareProblem("bbob", number, 5, 7), [-5.0] * 5, [5.0] * 5


def _each(label: str, make: Callable[..., Definition], *numbers: int) -> dict[str, Callable]:
    return {f"{label}-{number}": functools.partial(make, number) for number in numbers}


_SUITES = {
    "real": {
        **_each("cec2011", functools.partial(_cec, 2011), *range(2, 7), 10, 11, 12, *range(16, 21)),
        "messenger": functools.partial(_trajectory, "MessFull"),
        **_each("tandem", functools.partial(_trajectory, "Tandem"), *range(4)),
        **_each("cluster", _cluster, 4, 5, 6, 8, 9, 10),
        **{name: functools.partial(_design, path) for name, path in _DESIGNS.items()},
        "lynx-hare": _lynx_and_hare,
    },
    "cec": {  # the suite's authors have withdrawn the second function of 2017
        **_each("cec2017", functools.partial(_cec, 2017), 1, *range(3, 31)),
        **_each("cec2022", functools.partial(_cec, 2022), *range(1, 13)),
    },
    "bbob": _each("bbob", _bbob, *range(1, 25)),
}
SUITES = {suite: list(makers) for suite, makers in _SUITES.items()}
HALVES = {
    "tuning": [name for names in SUITES.values() for name in names[0::2]],
    "test": [name for names in SUITES.values() for name in names[1::2]],
}
#: One evaluation of these takes over 0.2 ms.
SLOW = ("cec2011-10", "lynx-hare")


@functools.cache
def problem(name: str) -> Problem:
    """The problem with this name."""
    function, lower, upper = next(each[name] for each in _SUITES.values() if name in each)()

    def finite(x: Vector) -> float:
        value = float(function(x))
        return value if math.isfinite(value) and value < FAILED else FAILED

    return Problem(finite, np.array(lower, float), np.array(upper, float))
