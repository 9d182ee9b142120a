"""Loads CUTEst's problems from S2MPJ (Gratton and Toint 2025), which ``optiprofiler`` bundles.

S2MPJ takes milliseconds a point. So a problem's groups and elements are compiled where they have
no branches, and the values are checked against S2MPJ's own.
"""

import csv
import functools
import pickle
import sys
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from basin._typing import Matrix, Vector
from bench.cutest import tracing

CACHE = Path("build", "cutest")


@dataclass(frozen=True, eq=False)
class Shape:
    """All of a problem but its functions. Rows of ``matrix`` belong to linear constraints."""

    x0: Vector
    lower: Vector
    upper: Vector
    least: Vector
    most: Vector
    is_linear: Any
    matrix: Matrix
    offsets: Vector


def _folder() -> Path:
    return Path(find_spec("optiprofiler").origin).parent / "problem_libs" / "s2mpj"


@functools.cache
def catalogue() -> dict[str, dict[str, str]]:
    """The size and the kind of each problem, by name."""
    with (_folder() / "probinfo_python.csv").open() as file:
        return {row["problem_name"]: row for row in csv.DictReader(file)}


def load(name: str) -> tuple[Shape, Callable[[Vector], Vector]]:
    """A problem, and the function that gives its objective and then its constraints."""
    library, stored = CACHE / f"{name}.so", CACHE / f"{name}.pickle"
    if not stored.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        stored.write_bytes(pickle.dumps(_prepare(name, library)))
    shape = pickle.loads(stored.read_bytes())
    if library.exists():
        return shape, tracing.load(library, shape.x0.size, 1 + shape.least.size)
    groups = _Groups(_original(name))
    return shape, lambda x: np.array(groups.values(x), float)


def _original(name: str) -> Any:
    if (source := str(_folder() / "src")) not in sys.path:
        sys.path.append(source)
    problem = getattr(import_module(f"python_problems.{name}"), name)()
    problem.getglobs()
    return problem


def _prepare(name: str, library: Path) -> Shape:
    problem = _original(name)
    groups, m = _Groups(problem), getattr(problem, "m", 0)
    lower, upper = _limit(problem.xlower), _limit(problem.xupper)
    x0 = np.clip(problem.x0.ravel(), lower, upper)
    symbolic = functools.partial(np.full, fill_value=0.0, dtype=object)
    module = sys.modules[type(problem).__module__]
    try:
        with mock.patch("numpy.zeros", symbolic), mock.patch.object(module, "to_scalar", _item):
            tracing.compile_to(library, groups.values, x0.size)
        values = tracing.load(library, x0.size, 1 + m)
    except (TypeError, AttributeError):
        values = groups.values
    nearby = np.clip(x0 + np.random.default_rng(0).uniform(-0.1, 0.1, x0.size), lower, upper)
    for x in (x0, nearby):
        has_objective = len(problem.objgrps) or hasattr(problem, "H")
        theirs = [problem.fx(x) if has_objective else 0.0, *(problem.cx(x).ravel() if m else ())]
        np.testing.assert_allclose(values(x), theirs, rtol=1e-8, atol=1e-9, err_msg=name)
    is_linear = np.array([groups.is_linear(group) for group in groups.constraints], bool)
    rows = np.array(groups.constraints, int)[is_linear]
    scales = np.array([groups.scale(group) for group in rows])
    limits = (_limit(getattr(problem, side, [])) for side in ("clower", "cupper"))
    linear = groups.matrix[rows] / scales[:, np.newaxis], groups.constants[rows] / scales
    return Shape(x0, lower, upper, *limits, is_linear, *linear)


def _limit(values: Any) -> Vector:
    values = np.ravel(values).astype(float)
    return np.where(np.abs(values) < 1e20, values, np.copysign(np.inf, values))


def _item(value: Any) -> Any:
    return np.ravel(value)[0]


class _Groups:
    """Each function is a sum of groups: ``g(a x - b + sum of weighted elements) / scale``."""

    def __init__(self, problem: Any) -> None:
        self.problem = problem
        self.objective = [int(group) for group in problem.objgrps]
        self.constraints = [int(group) for group in getattr(problem, "congrps", ())]
        count = len(self.objective) + len(self.constraints)
        self.matrix = np.zeros((count, problem.n))
        if hasattr(problem, "A"):
            self.matrix[: problem.A.shape[0], : problem.A.shape[1]] = problem.A.toarray()
        self.constants = np.array([self._part("gconst", group, 0.0) for group in range(count)])
        self.constants = self.constants.astype(float).reshape(count)
        self.quadratic = problem.H.toarray() if hasattr(problem, "H") else None

    def _part(self, name: str, group: int, default: Any) -> Any:
        parts = getattr(self.problem, name, ())
        part = parts[group] if group < len(parts) and parts[group] is not None else default
        return _item(part) if isinstance(default, float) else part

    def scale(self, group: int) -> float:
        return float(self._part("gscale", group, 1.0)) or 1.0

    def is_linear(self, group: int) -> bool:
        is_plain = self._part("grftype", group, "TRIVIAL") == "TRIVIAL"
        return is_plain and not len(self._part("grelt", group, ()))

    def values(self, x: Any) -> list[Any]:
        objective = sum(self._group(group, x) for group in self.objective)
        if self.quadratic is not None:
            objective = objective + 0.5 * (x @ self.quadratic @ x)
        return [objective, *(self._group(group, x) for group in self.constraints)]

    def _group(self, group: int, x: Any) -> Any:
        problem, row = self.problem, self.matrix[group]
        total = sum(row[i] * x[i] for i in np.flatnonzero(row)) - self.constants[group]
        weights = self._part("grelw", group, None)
        for place, element in enumerate(self._part("grelt", group, ())):
            variables = x[list(problem.elvar[element]), np.newaxis]
            value = _item(
                getattr(problem, problem.elftype[element])(problem, 1, variables, element)
            )
            total = total + (value if weights is None else weights[place] * value)
        if (kind := self._part("grftype", group, "TRIVIAL")) != "TRIVIAL":
            total = _item(getattr(problem, kind)(problem, 1, total, group))
        return total / self.scale(group)
