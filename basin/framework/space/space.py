"""The map between the user's variables and those that a method moves in."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from basin import _checks
from basin._typing import Mask, Matrix, Vector
from basin.evaluation.values import ReturnValueError
from basin.framework.record import Record
from basin.framework.space.box import Box
from basin.framework.space.log_scale import LogScale, scaled_columns
from basin.framework.termination import Stop, TerminationReason


class Space(Record):
    """The variables' names and scales. Without arguments, it changes nothing.

    A fixed variable has equal bounds, which every method keeps to. Samplers go one step further,
    through a :class:`Domain`, which folds the bounds away and rounds the integers.

    Attributes:
        names: A name for each variable, or None.
        by_name: Whether the user's functions take a dict in place of a vector.
        integer: Which variables take whole numbers, or None.
        log_scale: The map of the variables that have a log scale, or None.
    """

    def __init__(
        self,
        names: tuple[str, ...] | None = None,
        by_name: bool = False,
        integer: Mask | None = None,
        log_scale: LogScale | None = None,
    ) -> None:
        self.names, self.by_name = names, by_name
        self.integer, self.log_scale = integer, log_scale

    def to_user(self, points: Matrix) -> Matrix:
        """The user's values of a solver's point, or of each row. It may return its argument."""
        return points if self.log_scale is None else self.log_scale.to_user(points)

    def to_search(self, points: Matrix) -> Matrix:
        """The inverse of :meth:`to_user`."""
        return points if self.log_scale is None else self.log_scale.to_search(points)

    def search_box(self, box: Box | None) -> Box | None:
        """The user's bounds in the solver's coordinates."""
        if box is None or self.log_scale is None:
            return box
        box = Box(self.to_search(box.lower), self.to_search(box.upper), box.lower.size)
        return None if box.is_open else box

    def label(self, index: int) -> str:
        """What a message calls one variable."""
        return f"variable {index}" if self.names is None else repr(self.names[index])

    def stop_at(self, x: Vector, stop: Stop | None) -> Stop | None:
        """``stop``, unless it takes the end of a log scale at the solver's ``x`` for a minimum.

        Every step beyond that end gives the same point, so the function looks level there.
        """
        if self.log_scale is None or stop is None:
            return stop
        if not (stop.reason.is_success or stop.reason is TerminationReason.FLAT_VALUES):
            return stop
        x = self.to_user(x)
        index = self.log_scale.at_an_end(x)
        if index is None or stop.reason is TerminationReason.TARGET_COST:
            return stop
        mend = "a lower bound, or leave out log=True" if x[index] < 1 else "an upper bound"
        return Stop(
            TerminationReason.UNBOUNDED,
            f"{self.label(index)} has run to {x[index]:.3g}, where its log scale ends: "
            f"give it {mend}",
        )

    def params(self, x: Vector) -> dict[str, Any] | None:
        """One of the user's points by name, with integers as ``int``; None without names."""
        if self.names is None:
            return None
        values = dict(zip(self.names, x.tolist(), strict=True))
        for i in () if self.integer is None else np.flatnonzero(self.integer):
            values[self.names[i]] = int(x[i].real)
        return values

    def argument(self, points: Matrix) -> Any:
        """What one of the user's functions takes for a point or, vectorised, for its rows."""
        if not self.by_name:
            return points
        if points.ndim == 1:
            return self.params(points)
        assert self.names is not None and self.integer is not None
        return {
            name: column.real.astype(np.int64) if whole else column.copy()
            for name, column, whole in zip(self.names, points.T, self.integer, strict=True)
        }

    def in_order(self, given: Any, source: str) -> Any:
        """The values of a dict by name as a list, and anything else as it is."""
        if self.names is None or not isinstance(given, Mapping):
            return given
        for name in given:
            if name not in self.names:
                hint = _checks.nearest_name(str(name), self.names)
                raise ReturnValueError(f"{source} has {name!r}, which is no parameter.{hint}")
        if missing := [name for name in self.names if name not in given]:
            raise ReturnValueError(f"{source} has no value for the parameter {missing[0]!r}")
        return [given[name] for name in self.names]

    @np.errstate(all="ignore")
    def in_users_units(self, fields: dict[str, Any], x: Vector) -> dict[str, Any]:
        """Fields of a result or a state, or an iteration's details, taken at the solver's ``x``."""
        if self.log_scale is None:
            return fields
        slopes = self.log_scale.slopes(x)
        convert = {
            "x": self.to_user,
            "mean": self.to_user,
            **dict.fromkeys(
                ("jac", "gradient", "jacobian"), lambda value: scaled_columns(value, 1 / slopes)
            ),
            "covariance": lambda covariance: covariance * slopes * slopes[:, np.newaxis],
            "stderr": lambda stderr: stderr * slopes,
            "stds": lambda stds: stds * slopes,
        }
        return {
            name: convert[name](value) if name in convert and value is not None else value
            for name, value in fields.items()
        }


#: The space of a plain vector.
UNNAMED = Space()
