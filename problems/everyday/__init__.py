"""Seeded families of everyday problems with known answers. A family and a seed fix a problem."""

import zlib
from collections.abc import Callable

import numpy as np

from problems.everyday import constrained, curves, integers, kinks, likelihoods
from problems.everyday.problem import Problem

FAMILIES: dict[str, Callable[[np.random.Generator], Problem]] = {
    "decay": curves.decay,
    "peak": curves.peak,
    "sigmoid": curves.sigmoid,
    "power-law": curves.power_law,
    "sinusoid": curves.sinusoid,
    "likelihood": likelihoods.likelihood,
    "kink": kinks.kink,
    "constrained": constrained.constrained,
    "integer": integers.integer,
    "decay-from-ones": curves.decay_from_ones,
}


def draw(family: str, seed: int) -> Problem:
    """A new copy of the problem, whose random noise starts from the beginning."""
    return FAMILIES[family](np.random.default_rng([seed, zlib.crc32(family.encode())]))
