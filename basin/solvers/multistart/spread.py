"""Where the starts of a fit are put."""

import math

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.random import RandomStream
from basin.framework.space.box import Box
from basin.framework.space.space import Space
from basin.sampling.design import latin_hypercube

#: Without both bounds, a parameter goes up to so many times its guess's size from the guess,
_REACH = 5.0
#: more thinly beyond this share of the size, so that half of the starts stay within about one.
_CORE = 0.5
#: On a log scale, it goes up to this factor each way.
_FACTOR = 10.0


def spread(random: RandomStream, count: int, x0: Vector, box: Box | None, space: Space) -> Matrix:
    """``count`` starts that fill the box evenly on each parameter's scale, in the user's units."""
    box = box or Box(-np.inf, np.inf, x0.size)
    centre, lower, upper = map(space.to_search, (x0, box.lower, box.upper))
    is_open = np.isinf(lower) | np.isinf(upper)
    is_log = np.isin(np.arange(x0.size), [] if space.log_scale is None else space.log_scale.columns)
    size = np.where(centre, np.abs(centre), 1.0)
    with np.errstate(all="ignore"):
        reach = np.where(is_open, np.where(is_log, math.log(_FACTOR), _REACH * size), np.inf)
        sides = np.maximum(lower, centre - reach), np.minimum(upper, centre + reach)
        thinned, core = is_open & ~is_log, _CORE * size
        lower, upper = (np.where(thinned, np.arcsinh((s - centre) / core), s) for s in sides)
        points = latin_hypercube(random, count, lower, upper)
        points = np.where(thinned, centre + core * np.sinh(points), points)
    return box.clip(space.to_user(np.where(np.isfinite(points), points, centre)))
