"""Reads the variables of a call: a vector with its bounds, or a dict of named parameters."""

import math
from collections.abc import Mapping
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from basin import _checks
from basin._typing import Vector
from basin.api.arguments import box_from_pairs, step_sizes
from basin.framework.space.box import Box
from basin.framework.space.log_scale import LogScale
from basin.framework.space.parameter import Parameter, bounds_of, start_of
from basin.framework.space.space import UNNAMED, Space


class Variables(NamedTuple):
    """The start, the bounds, the integers and the first steps, in the user's units.

    Attributes:
        sigma: As given or, for named parameters, one each with NaN where there is none.
        is_guess: Whether the user gave a start for any variable that is not fixed.
    """

    space: Space
    x0: Vector
    box: Box | None
    integrality: Any = None
    sigma: Any = None
    is_guess: bool = True

    @property
    def search_x0(self) -> Vector:
        """The start in the solver's coordinates."""
        return self.space.to_search(self.x0)

    @property
    def search_box(self) -> Box | None:
        """The bounds in the solver's coordinates."""
        return self.space.search_box(self.box)

    @property
    def search_sigma(self) -> Any:
        """The first steps in the solver's coordinates, or None if none was given."""
        if self.sigma is None or not self.space.by_name:
            return self.sigma
        steps = self.sigma.copy()
        if (scale := self.space.log_scale) is not None:
            with np.errstate(over="ignore", under="ignore"):
                shares = np.clip(steps[scale.columns] / scale.start, 1e-300, 1e300)
            steps[scale.columns] = np.log1p(shares)
        return np.where(np.isnan(steps), step_sizes(None, self.search_x0, self.search_box), steps)

    def starting_at(self, x0: Vector) -> "Variables":
        """The same variables with another start, by which their log scale is laid out."""
        space, scale = self.space, self.space.log_scale
        if scale is not None:
            assert space.integer is not None
            box = self.box or Box(-np.inf, np.inf, x0.size)
            logarithmic = np.isin(np.arange(x0.size), scale.columns)
            scale = LogScale(logarithmic, x0, box.lower, box.upper, space.integer)
            space = Space(space.names, space.by_name, space.integer, scale)
        return self._replace(space=space, x0=x0)

    def identity(self) -> dict[str, Any]:
        """What a checkpoint compares, beyond the start, the bounds and the steps."""
        space = self.space
        if not space.by_name:
            return {}
        assert space.names is not None
        columns = [] if space.log_scale is None else space.log_scale.columns.tolist()
        return {"names": list(space.names), "log": [space.names[i] for i in columns]}


def read_variables(x0: Any, bounds: Any, integrality: Any, sigma: Any) -> Variables:
    """The variables of ``minimize`` or ``AskTell``."""
    if not isinstance(x0, Mapping):
        start = read_start("x0", x0)
        return Variables(UNNAMED, start, box_from_pairs(bounds, start), integrality, sigma)
    variables = named_variables("x0", x0, bounds=bounds, integrality=integrality)
    if sigma is None:
        return variables
    space, n = variables.space, variables.x0.size
    if isinstance(sigma, Mapping):
        given = {name: _checks.positive(f"sigma[{name!r}]", step) for name, step in sigma.items()}
        steps = np.array(space.in_order(dict.fromkeys(x0, math.nan) | given, "sigma"))
    else:
        steps = _checks.step_sizes("sigma", sigma, n)
    own = np.full(n, np.nan) if variables.sigma is None else variables.sigma
    if (isinstance(sigma, Mapping) or np.ndim(sigma)) and (twice := ~np.isnan(own + steps)).any():
        raise ValueError(
            f"sigma has a step for {space.label(int(twice.argmax()))}, and so has its "
            "basin.Parameter: leave one of them out"
        )
    return variables._replace(sigma=np.where(np.isnan(own), steps, own))


def read_start(argument: str, given: Any) -> Vector:
    """A start that is no dict."""
    items = given if isinstance(given, list | tuple) else [given]
    if Parameter in map(type, items):
        raise TypeError(
            f'each basin.Parameter needs a name: give {argument} as a dict, as in {{"rate": ...}}'
        )
    return _checks.point(argument, given)


def named_variables(argument: str, given: Mapping[Any, Any], **superseded: Any) -> Variables:
    """The variables of a dict. The ``superseded`` arguments must have been left out."""
    for name, value in superseded.items():
        if value is not None:
            mend = "its keys are the names" if name == "names" else "say it in each basin.Parameter"
            raise ValueError(f"{name} cannot be given when {argument} is a dict: {mend}")
    if not given:
        raise ValueError(f"{argument} is empty: give a starting value for each variable")
    parameters = [_parameter(argument, name, value) for name, value in given.items()]
    start = np.array([start_of(each) for each in parameters])
    lower, upper = np.transpose([bounds_of(each) for each in parameters])
    fixed = np.array([each.fixed for each in parameters], bool) | (lower == upper)
    lower, upper = np.where(fixed, start, lower), np.where(fixed, start, upper)
    integer = np.array([each.integer for each in parameters], bool)
    logarithmic = np.array([each.log for each in parameters], bool) & ~fixed
    scale = LogScale(logarithmic, start, lower, upper, integer) if logarithmic.any() else None
    sigma = np.where(fixed, np.nan, [each.sigma or math.nan for each in parameters])
    box = Box(lower, upper, start.size)
    return Variables(
        Space(tuple(map(str, given)), True, integer, scale),
        start,
        None if box.is_open else box,
        integer & ~fixed if (integer & ~fixed).any() else None,
        None if np.isnan(sigma).all() else sigma,
        bool((~fixed & [each.start is not None for each in parameters]).any()),
    )


def _parameter(argument: str, name: Any, value: Any) -> Parameter:
    if not isinstance(name, str):
        raise TypeError(f"the names in {argument} must be strings, not {name!r}")
    if isinstance(value, np.ndarray):
        _checks.without_unit(f"{argument}[{name!r}]", value)
        value = value.tolist()
    try:
        if isinstance(value, Parameter):
            return value
        if isinstance(value, Real | Decimal):
            return Parameter(value)  # type: ignore[arg-type]
        if isinstance(value, tuple | list) and len(value) == 2:
            return Parameter(None, *value)
        raise TypeError(f"give a start, a pair of bounds or a basin.Parameter, not {value!r}")
    except (TypeError, ValueError) as error:
        raise type(error)(f"{argument}[{name!r}]: {error}") from None
