"""Each function against its textbook formula, written out one number at a time."""

import pickle
from itertools import pairwise
from math import cos, e, exp, pi, prod, sin, sqrt

import numpy as np
import pytest
import scipy.optimize

from basin import testfunctions
from basin.testfunctions import ALL


def squares(x):
    return sum(v * v for v in x)


def levy(x):
    w = [1 + (v - 1) / 4 for v in x]
    middle = sum((v - 1) ** 2 * (1 + 10 * sin(pi * v + 1) ** 2) for v in w[:-1])
    return sin(pi * w[0]) ** 2 + middle + (w[-1] - 1) ** 2 * (1 + sin(2 * pi * w[-1]) ** 2)


def katsuura(x):
    n = len(x)
    sums = [sum(abs(2**j * v - round(2**j * v)) / 2**j for j in range(1, 33)) for v in x]
    return 10 / n**2 * prod((1 + i * s) ** (10 / n**1.2) for i, s in enumerate(sums, 1)) - 10 / n**2


def weierstrass(x):
    total = sum(0.5**k * cos(2 * pi * 3**k * (v + 0.5)) for v in x for k in range(21))
    return total - len(x) * sum(0.5**k * cos(pi * 3**k) for k in range(21))


def zakharov(x):
    s = sum(0.5 * i * v for i, v in enumerate(x, 1))
    return squares(x) + s**2 + s**4


def schaffer_f7(x):
    s = [sqrt(a * a + b * b) for a, b in pairwise(x)]
    return (sum(sqrt(v) + sqrt(v) * sin(50 * v**0.2) ** 2 for v in s) / len(s)) ** 2


TEXTBOOK = {
    "sphere": squares,
    "sum_of_squares": lambda x: sum(i * v * v for i, v in enumerate(x, 1)),
    "elliptic": lambda x: sum(1e6 ** (i / (len(x) - 1)) * v * v for i, v in enumerate(x)),
    "bent_cigar": lambda x: x[0] ** 2 + 1e6 * squares(x[1:]),
    "discus": lambda x: 1e6 * x[0] ** 2 + squares(x[1:]),
    "different_powers": lambda x: sum(abs(v) ** i for i, v in enumerate(x, 2)),
    "quartic": lambda x: sum(i * v**4 for i, v in enumerate(x, 1)),
    "schwefel_1_2": lambda x: sum(sum(x[: i + 1]) ** 2 for i in range(len(x))),
    "schwefel_2_22": lambda x: sum(map(abs, x)) + prod(map(abs, x)),
    "schwefel_2_26": lambda x: 418.98288727 * len(x) - sum(v * sin(sqrt(abs(v))) for v in x),
    "zakharov": zakharov,
    "rosenbrock": lambda x: scipy.optimize.rosen(np.array(x)),
    "dixon_price": lambda x: (
        (x[0] - 1) ** 2 + sum(i * (2 * b * b - a) ** 2 for i, (a, b) in enumerate(pairwise(x), 2))
    ),
    "powell": lambda x: sum(
        (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4
        for a, b, c, d in (x[:4], x[4:])
    ),
    "rastrigin": lambda x: 10 * len(x) + sum(v * v - 10 * cos(2 * pi * v) for v in x),
    "ackley": lambda x: (
        20
        + e
        - 20 * exp(-0.2 * sqrt(squares(x) / len(x)))
        - exp(sum(cos(2 * pi * v) for v in x) / len(x))
    ),
    "griewank": lambda x: 1 + squares(x) / 4e3 - prod(cos(v / sqrt(i)) for i, v in enumerate(x, 1)),
    "levy": levy,
    "styblinski_tang": lambda x: sum(v**4 - 16 * v * v + 5 * v for v in x) / 2,
    "bohachevsky": lambda x: sum(
        a * a + 2 * b * b - 0.3 * cos(3 * pi * a) - 0.4 * cos(4 * pi * b) + 0.7
        for a, b in pairwise(x)
    ),
    "bukin_6": lambda x: 100 * sqrt(abs(x[1] - 0.01 * x[0] ** 2)) + 0.01 * abs(x[0] + 10),
    "drop_wave": lambda x: -(1 + cos(12 * sqrt(squares(x)))) / (0.5 * squares(x) + 2),
    "alpine_1": lambda x: sum(abs(v * sin(v) + 0.1 * v) for v in x),
    "salomon": lambda x: 1 - cos(2 * pi * sqrt(squares(x))) + 0.1 * sqrt(squares(x)),
    "katsuura": katsuura,
    "weierstrass": weierstrass,
    "happy_cat": lambda x: (
        ((squares(x) - len(x)) ** 2) ** (1 / 8) + (squares(x) / 2 + sum(x)) / len(x) + 0.5
    ),
    "hgbat": lambda x: (
        sqrt(abs(squares(x) ** 2 - sum(x) ** 2)) + (squares(x) / 2 + sum(x)) / len(x) + 0.5
    ),
    "expanded_schaffer_f6": lambda x: sum(
        0.5 + (sin(sqrt(squares(pair))) ** 2 - 0.5) / (1 + 0.001 * squares(pair)) ** 2
        for pair in pairwise([*x, x[0]])
    ),
    "expanded_schaffer_f7": schaffer_f7,
}

every_function = pytest.mark.parametrize("function", ALL.values(), ids=ALL)


def points_in_box(function, count):
    n = 8 if function.accepts(8) else 2
    lower, upper = np.transpose(function.bounds(n))
    return np.random.default_rng(0).uniform(lower, upper, (count, n))


def test_all_are_exported_by_name():
    assert set(ALL) == set(TEXTBOOK) == set(testfunctions.__all__) - {"ALL"}
    assert all(getattr(testfunctions, name) is function for name, function in ALL.items())


@every_function
def test_matches_the_textbook(function):
    points = points_in_box(function, 5)
    expected = [TEXTBOOK[function.name](x) for x in points.tolist()]
    np.testing.assert_allclose(function(points), expected, rtol=1e-9)


@every_function
def test_one_point_gives_the_same_bits_as_a_batch(function):
    points = points_in_box(function, 20)
    singly = [function(x) for x in points.tolist()]
    assert {type(value) for value in singly} == {float}
    assert function(points).tolist() == singly == function(np.asfortranarray(points)).tolist()


@every_function
@pytest.mark.parametrize("size", [1, 4, 32])
def test_the_optimum_is_in_the_box_and_nothing_is_lower(function, size):
    n = size if function.accepts(size) else 4 if function.accepts(4) else 2
    best, least = function.minimizer(n), function.minimum(n)
    lower, upper = np.transpose(function.bounds(n))
    assert np.all((lower < best) & (best < upper))
    assert function(best) == pytest.approx(least, abs=1e-11)
    random = np.random.default_rng(1)
    steps = random.standard_normal((400, n)) * np.logspace(-8, 0, 400)[:, None] * (upper - lower)
    assert function(np.clip(best + steps, lower, upper)).min() >= least - 1e-11


@every_function
def test_pickles_by_name_and_overflows_quietly(function):
    assert pickle.loads(pickle.dumps(function)) is function
    assert function(1e300 * points_in_box(function, 1)[0]) != -np.inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: testfunctions.powell(np.ones(5)), "multiple of 4, not 5"),
        (lambda: testfunctions.bukin_6.bounds(3), "exactly 2, not 3"),
        (lambda: testfunctions.rosenbrock([1.0]), "at least 2, not 1"),
        (lambda: testfunctions.sphere([]), "at least 1, not 0"),
        (lambda: testfunctions.sphere.minimizer(2.5), "n must be a whole number"),
        (lambda: testfunctions.sphere(np.ones((2, 2, 2))), "one point or a matrix"),
    ],
)
def test_wrong_sizes_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
