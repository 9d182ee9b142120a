"""The 35 problems of Moré, Garbow and Hillstrom, as residual functions.

*Testing Unconstrained Optimization Software*, ACM TOMS 7 (1981), whose numbers they keep. The
functions accept complex points, so complex-step differences give their exact derivatives.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]


@dataclass(frozen=True, eq=False)
class MghProblem:
    """A problem with its standard start, and the sums of squares at its known minima.

    The least comes first. The others are local, or are approached as a variable grows for ever.
    """

    name: str
    function: Callable[[Array], ArrayLike]
    x0: Array
    minima: tuple[float, ...]

    def residual(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self.function(x))

    def cost(self, x: Array) -> Any:
        """The sum of squares, as in the paper: without the half."""
        residual = self.residual(x)
        with np.errstate(all="ignore"):
            return residual @ residual

    def is_solved(self, sum_of_squares: float) -> bool:
        """Whether this is a known minimum to the six digits published, or zero to 1e-15."""
        return any(abs(sum_of_squares - least) <= 1e-5 * least + 1e-15 for least in self.minima)


PROBLEMS: list[MghProblem] = []


def _problem(x0: Sequence[float] | Array, *minima: float) -> Callable[[Any], Any]:
    def register(function: Callable[[Array], ArrayLike]) -> Callable[[Array], ArrayLike]:
        PROBLEMS.append(MghProblem(function.__name__, function, np.array(x0, float), minima))
        return function

    return register


def _data(text: str) -> Array:
    return np.array(text.split(), float)


def _count(m: int) -> Array:
    return np.arange(1.0, m + 1)


@_problem([-1.2, 1], 0)
def rosenbrock(x: Array) -> ArrayLike:  # 1
    return [10 * (x[1] - x[0] ** 2), 1 - x[0]]


@_problem([0.5, -2], 0, 48.9842)
def freudenstein_roth(x: Array) -> ArrayLike:  # 2
    a, b = x
    return [-13 + a + ((5 - b) * b - 2) * b, -29 + a + ((b + 1) * b - 14) * b]


@_problem([0, 1], 0)
def powell_badly_scaled(x: Array) -> ArrayLike:  # 3
    return [1e4 * x[0] * x[1] - 1, np.exp(-x[0]) + np.exp(-x[1]) - 1.0001]


@_problem([1, 1], 0)
def brown_badly_scaled(x: Array) -> ArrayLike:  # 4
    return [x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2]


@_problem([1, 1], 0)
def beale(x: Array) -> ArrayLike:  # 5
    return np.array([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** np.arange(1, 4))


@_problem([0.3, 0.4], 124.362)
def jennrich_sampson(x: Array) -> ArrayLike:  # 6
    i = _count(10)
    return 2 + 2 * i - np.exp(i * x[0]) - np.exp(i * x[1])


@_problem([-1, 0, 0], 0)
def helical_valley(x: Array) -> ArrayLike:  # 7
    turn = np.arctan(x[1] / x[0]) / (2 * np.pi) + (0.5 if x[0].real < 0 else 0)
    return [10 * (x[2] - 10 * turn), 10 * (np.sqrt(x[0] ** 2 + x[1] ** 2) - 1), x[2]]


_BARD = _data(".14 .18 .22 .25 .29 .32 .35 .39 .37 .58 .73 .96 1.34 2.10 4.39")


@_problem([1, 1, 1], 8.21487e-3, 17.4286)
def bard(x: Array) -> ArrayLike:  # 8
    u = _count(15)
    return _BARD - x[0] - u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2])


_GAUSSIAN = _data("9 44 175 540 1295 2420 3521 3989 3521 2420 1295 540 175 44 9") / 1e4


@_problem([0.4, 1, 0], 1.12793e-8)
def gaussian(x: Array) -> ArrayLike:  # 9
    return x[0] * np.exp(-x[1] * ((8 - _count(15)) / 2 - x[2]) ** 2 / 2) - _GAUSSIAN


_MEYER = _data(
    "34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872"
)


@_problem([0.02, 4000, 250], 87.9458)
def meyer(x: Array) -> ArrayLike:  # 10
    return x[0] * np.exp(x[1] / (45 + 5 * _count(16) + x[2])) - _MEYER


@_problem([5, 2.5, 0.15], 0)
def gulf(x: Array) -> ArrayLike:  # 11
    t = _count(99) / 100
    gap = 25 + (-50 * np.log(t)) ** (2 / 3) - x[1]
    return np.exp(-((gap * np.sign(gap.real)) ** x[2]) / x[0]) - t


@_problem([0, 10, 20], 0)
def box_3d(x: Array) -> ArrayLike:  # 12
    t = _count(10) / 10
    return np.exp(-t * x[0]) - np.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


@_problem([3, -1, 0, 1], 0)
def powell_singular(x: Array) -> ArrayLike:  # 13
    a, b, c, d = x
    return [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]


@_problem([-3, -1, -3, -1], 0)
def wood(x: Array) -> ArrayLike:  # 14
    a, b, c, d = x
    valleys = [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c]
    return [*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5]


_KOWALIK_Y = _data("1957 1947 1735 1600 844 627 456 342 323 235 246") / 1e4
_KOWALIK_U = _data("4 2 1 .5 .25 .167 .125 .1 .0833 .0714 .0625")


@_problem([0.25, 0.39, 0.415, 0.39], 3.07505e-4, 1.02734e-3)
def kowalik_osborne(x: Array) -> ArrayLike:  # 15
    u = _KOWALIK_U
    return _KOWALIK_Y - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])


@_problem([25, 5, -5, -1], 85822.2)
def brown_dennis(x: Array) -> ArrayLike:  # 16
    t = _count(20) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


_OSBORNE_1 = 1e-3 * _data(
    "844 908 932 936 925 908 881 850 818 784 751 718 685 658 628 603 580 558 538 522 506 490 478 "
    "467 457 448 438 431 424 420 414 411 406"
)


@_problem([0.5, 1.5, -1, 0.01, 0.02], 5.46489e-5)
def osborne_1(x: Array) -> ArrayLike:  # 17
    t = 10 * (_count(33) - 1)
    return _OSBORNE_1 - x[0] - x[1] * np.exp(-t * x[3]) - x[2] * np.exp(-t * x[4])


@_problem([1, 2, 1, 1, 1, 1], 0, 5.65565e-3)
def biggs_exp6(x: Array) -> ArrayLike:  # 18
    t = _count(13) / 10
    y = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    return x[2] * np.exp(-t * x[0]) - x[3] * np.exp(-t * x[1]) + x[5] * np.exp(-t * x[4]) - y


_OSBORNE_2 = 1e-3 * _data(
    "1366 1191 1112 1013 991 885 831 847 786 725 746 679 608 655 616 606 602 626 651 724 649 649 "
    "694 644 624 661 612 558 533 495 500 423 395 375 372 391 396 405 428 429 523 562 607 653 672 "
    "708 633 668 645 632 591 559 597 625 739 710 729 720 636 581 428 292 162 98 54"
)


@_problem([1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5], 4.01377e-2)
def osborne_2(x: Array) -> ArrayLike:  # 19
    t = (_count(65) - 1) / 10
    peaks = np.exp(-((t[:, np.newaxis] - x[8:]) ** 2) * x[5:8]) @ x[1:4]
    return _OSBORNE_2 - x[0] * np.exp(-t * x[4]) - peaks


@_problem([0] * 9, 1.39976e-6)
def watson(x: Array) -> ArrayLike:  # 20
    powers = (_count(29)[:, np.newaxis] / 29) ** np.arange(x.size)
    slopes = powers[:, :-1] @ (_count(x.size - 1) * x[1:])
    return np.append(slopes - (powers @ x) ** 2 - 1, [x[0], x[1] - x[0] ** 2 - 1])


@_problem([-1.2, 1] * 5, 0)
def extended_rosenbrock(x: Array) -> ArrayLike:  # 21
    return np.ravel(rosenbrock(x.reshape(-1, 2).T), order="F")


@_problem([3, -1, 0, 1] * 3, 0)
def extended_powell(x: Array) -> ArrayLike:  # 22
    return np.ravel(powell_singular(x.reshape(-1, 4).T), order="F")


@_problem(_count(10), 7.08765e-5)
def penalty_1(x: Array) -> ArrayLike:  # 23
    return np.append(1e-5**0.5 * (x - 1), x @ x - 0.25)


@_problem([0.5] * 10, 2.93660e-4)
def penalty_2(x: Array) -> ArrayLike:  # 24
    e, y = np.exp(x / 10), np.exp(_count(x.size) / 10)
    small = 1e-5**0.5 * np.append(e[1:] + e[:-1] - y[1:] - y[:-1], e[1:] - np.exp(-0.1))
    return np.hstack([x[0] - 0.2, small, _count(x.size)[::-1] @ x**2 - 1])


@_problem(1 - _count(10) / 10, 0)
def variably_dimensioned(x: Array) -> ArrayLike:  # 25
    total = _count(x.size) @ (x - 1)
    return np.append(x - 1, [total, total**2])


@_problem([0.1] * 10, 0, 2.79506e-5)
def trigonometric(x: Array) -> ArrayLike:  # 26
    return x.size - np.cos(x).sum() + _count(x.size) * (1 - np.cos(x)) - np.sin(x)


@_problem([0.5] * 10, 0, 1)
def brown_almost_linear(x: Array) -> ArrayLike:  # 27
    return np.append(x[:-1] + x.sum() - (x.size + 1), x.prod() - 1)


_GRID = _count(10) / 11


@_problem(_GRID * (_GRID - 1), 0)
def discrete_boundary_value(x: Array) -> ArrayLike:  # 28
    padded = np.pad(x, 1)
    return 2 * x - padded[:-2] - padded[2:] + (x + _GRID + 1) ** 3 / (2 * 11**2)


@_problem(_GRID * (_GRID - 1), 0)
def discrete_integral_equation(x: Array) -> ArrayLike:  # 29
    kernel = np.minimum.outer(_GRID, _GRID) * (1 - np.maximum.outer(_GRID, _GRID))
    return x + kernel @ (x + _GRID + 1) ** 3 / 22


@_problem([-1] * 10, 0)
def broyden_tridiagonal(x: Array) -> ArrayLike:  # 30
    residual = (3 - 2 * x) * x + 1
    residual[1:] -= x[:-1]
    residual[:-1] -= 2 * x[1:]
    return residual


@_problem([-1] * 10, 0)
def broyden_banded(x: Array) -> ArrayLike:  # 31
    band = np.tri(x.size, k=1) - np.tri(x.size, k=-6) - np.eye(x.size)
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


@_problem([1] * 5, 5)
def linear_full_rank(x: Array) -> ArrayLike:  # 32, with m = 10
    return np.pad(x, (0, 10 - x.size)) - x.sum() / 5 - 1


@_problem([1] * 5, 90 / 42)
def linear_rank_1(x: Array) -> ArrayLike:  # 33
    return _count(10) * (_count(x.size) @ x) - 1


@_problem([1] * 5, 124 / 34)
def linear_rank_1_with_zeros(x: Array) -> ArrayLike:  # 34
    return np.pad(_count(8), 1) * (_count(x.size)[1:-1] @ x[1:-1]) - 1


@_problem(_count(8) / 9, 3.51687e-3)
def chebyquad(x: Array) -> ArrayLike:  # 35
    means = np.polynomial.chebyshev.chebvander(2 * x - 1, x.size)[:, 1:].mean(axis=0)
    means[1::2] += 1 / (_count(x.size)[1::2] ** 2 - 1)
    return means
