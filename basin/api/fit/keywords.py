"""Passes named parameters to a model as keywords."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from basin.api.fit.data import Curve
from basin.framework.space.by_name import derivatives_in_order
from basin.framework.space.space import Space


@dataclass(frozen=True)
class WithKeywords:
    """A model or its Jacobian, called like one that takes its parameters by position.

    Attributes:
        others: The names under which it takes the further ``args``, if its signature tells.
        shape: That of the data, to which a derivative by name is broadcast.
    """

    name: str
    function: Callable[..., Any]
    space: Space
    others: tuple[str, ...]
    shape: tuple[int, ...]

    @classmethod
    def of(
        cls,
        name: str,
        function: Callable[..., Any],
        space: Space,
        extra: int,
        shape: tuple[int, ...],
    ) -> "WithKeywords":
        """Refuse a function that cannot take these parameters and ``extra`` further arguments."""
        assert space.names is not None
        try:
            signature = inspect.signature(function)
        except (TypeError, ValueError):  # a compiled function need not have one
            return cls(name, function, space, (), shape)
        listed = list(signature.parameters.values())[1:]
        named = [each.name for each in listed if each.kind is each.POSITIONAL_OR_KEYWORD]
        others = tuple(each for each in named if each not in space.names)[:extra]
        if len(others) < extra:  # the rest go to its *args, so all must go by position
            others = ()
        try:
            signature.bind(*range(1 + extra - len(others)), **dict.fromkeys(space.names + others))
        except TypeError as error:
            raise TypeError(
                f"p0 has the parameters {space.names}, but {name} takes {signature}: {error}"
            ) from None
        return cls(name, function, space, others, shape)

    def __call__(self, xdata: Any, *values: Any) -> Any:
        names, integer = self.space.names, self.space.integer
        assert names is not None and integer is not None
        keywords = {
            name: _whole(value) if whole else value
            for name, whole, value in zip(names, integer, values, strict=False)
        }
        args = values[len(names) :]
        keywords.update(zip(self.others, args, strict=False))
        returned = self.function(xdata, *args[len(self.others) :], **keywords)
        return derivatives_in_order(self.space, self.name, returned, self.shape)


def _whole(value: Any) -> Any:
    return int(value.real) if np.ndim(value) == 0 else value.real.astype(np.int64)


class NamedCurve(Curve):
    """A :class:`Curve` whose functions take the dict that ``least_squares`` gives them."""

    def residual(self, parameters: Any, *args: Any) -> Any:
        return super().residual(_vector(parameters), *args)

    def residual_batch(self, points: Any, *args: Any) -> Any:
        return super().residual_batch(_vector(points), *args)

    def jacobian(self, parameters: Any, *args: Any) -> Any:
        return super().jacobian(_vector(parameters), *args)

    def residual_and_jacobian(self, parameters: Any, *args: Any) -> Any:
        return super().residual_and_jacobian(_vector(parameters), *args)


def _vector(parameters: Mapping[str, Any]) -> Any:
    return np.array(list(parameters.values())).T + 0.0
