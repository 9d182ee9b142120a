"""One named variable, as the user describes it."""

import math
from dataclasses import KW_ONLY, dataclass

from basin import _checks

#: Up to here, float64 holds every whole number.
LARGEST_INTEGER = 2**53


@dataclass(frozen=True)
class Parameter:
    """One variable of a dict that stands for ``x0`` or ``p0``.

    In such a dict, a number is short for ``Parameter(start)``, and a pair for
    ``Parameter(None, lower, upper)``.

    Args:
        start: Where to begin. Left out, it is the middle of the bounds, on the parameter's scale.
        lower, upper: The bounds. None leaves a side open.
        log: Whether to search the logarithm. Choose it for a positive parameter whose order of
            magnitude is unknown.
        integer: Whether it takes whole numbers only. Functions then get an ``int``. With ``log``,
            it is at least 1.
        fixed: Whether it keeps its ``start``.
        sigma: How far from ``start`` to look at first, in the parameter's own units. On a log
            scale, that is a factor of 1 + ``sigma`` / ``start`` each way.

    .. rubric:: Log scales

    The start and any bounds must be above 0. The method moves in t = 1 + ln(x / start), so
    tolerances, the figures in a result's ``message``, and CMA-ES's σ and axis lengths refer to t.
    Points, gradients, Jacobians, standard errors and covariances are in your own units, in results,
    callbacks, the history and checkpoints. The derivatives that you give are by x too.

    Without bounds, a line search may try values as large as 1e308. A run that ends where
    floating-point numbers do has the reason ``UNBOUNDED``, and its message names the parameter.

    .. rubric:: What functions get and return

    - ``fun``, ``residual``, constraints, ``jac``, ``hess``, ``feasible``, ``repair`` and
      ``penalty`` get a dict. With ``vectorized=True``, ``fun`` and ``residual`` get a dict of
      columns. A compiled objective still gets the vector.
    - The ``model`` and ``jac`` of :func:`curve_fit` get keywords.
    - A ``jac``, also a constraint's, returns an array in the dict's order, or a dict with a number
      or a column for every parameter. ``repair`` returns a dict or a vector.
    - The matrices of ``hess`` and of a ``LinearConstraint`` are in the dict's order.
    """

    start: float | None = None
    lower: float | None = None
    upper: float | None = None
    _: KW_ONLY
    log: bool = False
    integer: bool = False
    fixed: bool = False
    sigma: float | None = None

    def __post_init__(self) -> None:
        for name in ("log", "integer", "fixed"):
            _checks.flag(name, getattr(self, name))
        if self.sigma is not None:
            _checks.positive("sigma", self.sigma)
        lower, upper = bounds_of(self)
        if self.log and min(upper, math.inf if lower == -math.inf else lower) <= 0:
            raise ValueError(
                f"log=True needs bounds above 0, not ({self.lower}, {self.upper}): give a small "
                "positive lower bound, or leave it out"
            )
        if self.start is None:
            if self.fixed and lower < upper:
                raise ValueError("fixed=True needs a start, which is the value that it keeps")
            if not -math.inf < lower <= upper < math.inf:
                raise ValueError("a parameter needs a start, or else both lower and upper")
            return
        start = _checks.real_number("start", self.start)
        if not math.isfinite(start) or (self.log and start <= 0):
            wanted = "positive and finite, since log=True" if self.log else "finite"
            raise ValueError(f"start must be {wanted}, not {self.start!r}")
        if self.integer and not start.is_integer():
            raise ValueError(f"start must be a whole number, since integer=True, not {start!r}")
        if self.integer and abs(self.start) > LARGEST_INTEGER:
            raise ValueError(f"start is {self.start}, but float64 holds integers only up to 2**53")
        if not lower <= start <= upper:
            raise ValueError(
                f"start is {self.start}, outside its bounds ({self.lower}, {self.upper}): "
                "move it inside, or widen the bounds"
            )


def bounds_of(parameter: Parameter) -> tuple[float, float]:
    """The bounds as numbers, with those of an integer moved inward to whole numbers."""
    given = parameter.lower, parameter.upper
    lower = -math.inf if given[0] is None else _checks.real_number("lower", given[0])
    upper = math.inf if given[1] is None else _checks.real_number("upper", given[1])
    if not (lower <= upper and lower < math.inf and upper > -math.inf):
        raise ValueError(f"the bounds {given} hold no point: lower must not be above upper")
    if parameter.integer:
        lower = 1.0 if parameter.log and lower == -math.inf and upper > 0 else lower
        lower = float(math.ceil(lower)) if math.isfinite(lower) else lower
        upper = float(math.floor(upper)) if math.isfinite(upper) else upper
        if lower > upper:
            raise ValueError(f"the bounds {given} hold no whole number: widen them")
    return lower, upper


def start_of(parameter: Parameter) -> float:
    """The start, or else the middle of the bounds."""
    if parameter.start is not None:
        return float(parameter.start)
    lower, upper = bounds_of(parameter)
    middle = math.sqrt(lower) * math.sqrt(upper) if parameter.log else 0.5 * lower + 0.5 * upper
    return min(max(float(round(middle)) if parameter.integer else middle, lower), upper)
