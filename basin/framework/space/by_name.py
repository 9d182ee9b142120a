"""Lets a function of named parameters be called with a vector."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from basin._typing import Matrix
from basin.evaluation.values import ReturnValueError
from basin.framework.space.space import Space


@dataclass(frozen=True)
class _ByName:
    space: Space
    name: str
    function: Callable[..., Any]
    has_derivative: bool

    def __call__(self, x: Matrix, *args: Any) -> Any:
        returned = self.function(self.space.argument(x), *args)
        if not self.has_derivative:
            return returned
        return derivatives_in_order(self.space, self.name, returned)


def by_name(
    space: Space, name: str, function: Callable[..., Any], has_derivative: bool = False
) -> Callable[..., Any]:
    """``function`` of a vector. If it returns a derivative, that may be a dict by name too."""
    return _ByName(space, name, function, has_derivative) if space.by_name else function


def derivatives_in_order(
    space: Space, name: str, returned: Any, shape: tuple[int, ...] = ()
) -> Any:
    """What a function returned, with an array in place of its dict of derivatives, if it has one.

    The dict may be the second of a pair. It has a number or a column for each parameter. These
    are broadcast against each other and against ``shape``.
    """
    is_pair = isinstance(returned, tuple | list) and len(returned) == 2
    if is_pair and isinstance(returned[1], Mapping):
        return returned[0], derivatives_in_order(space, name, returned[1], shape)
    if not isinstance(returned, Mapping):
        return returned
    columns = space.in_order(returned, f"what {name} returned")
    try:
        return np.stack(np.broadcast_arrays(np.empty(shape), *columns)[1:], axis=-1)
    except ValueError:
        others = f", or from the data's {shape}" if shape else ""
        raise ReturnValueError(
            f"the columns that {name} returned differ in shape from each other{others}"
        ) from None
