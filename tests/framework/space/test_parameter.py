import math

import pytest

from basin import Parameter
from basin.framework.space.parameter import bounds_of, start_of


@pytest.mark.parametrize(
    ("parameter", "start", "bounds"),
    [
        (Parameter(3), 3, (-math.inf, math.inf)),
        (Parameter(None, -1e308, 1.5e308), 2.5e307, (-1e308, 1.5e308)),
        (Parameter(None, 1e-6, 1, log=True), 1e-3, (1e-6, 1)),
        (Parameter(None, 0.5, 7.9, integer=True), 4, (1, 7)),
        (Parameter(None, 1, 1000, integer=True, log=True), 32, (1, 1000)),
        (Parameter(4, integer=True, log=True), 4, (1, math.inf)),
    ],
)
def test_the_start_and_the_bounds(parameter, start, bounds):
    assert start_of(parameter) == pytest.approx(start, rel=1e-15)
    assert bounds_of(parameter) == bounds


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((), {}, "needs a start, or else both"),
        ((None, 0), {}, "needs a start, or else both"),
        ((None, 0, 1), {"fixed": True}, "fixed=True needs a start"),
        (("1",), {}, "start must be a real number"),
        ((math.inf,), {}, "start must be finite"),
        ((10**400,), {}, "start is too large"),
        ((5, 0, 1), {}, r"start is 5, outside its bounds \(0, 1\)"),
        ((1, (0, 2)), {}, "lower must be a real number"),
        ((None, 3, 1), {}, "hold no point"),
        ((0,), {"log": True}, "positive and finite, since log=True"),
        ((1, 0, 5), {"log": True}, "log=True needs bounds above 0"),
        ((1,), {"log": "yes"}, "log must be True or False"),
        ((1.5,), {"integer": True}, "must be a whole number"),
        ((2**53 + 1,), {"integer": True}, r"only up to 2\*\*53"),
        ((None, 0.2, 0.8), {"integer": True}, "hold no whole number"),
        ((1,), {"sigma": 0}, "sigma must be positive"),
    ],
)
def test_a_bad_parameter_is_refused(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Parameter(*arguments, **options)
