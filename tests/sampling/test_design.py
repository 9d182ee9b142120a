import numpy as np
import pytest

from basin.framework.random import RandomStream
from basin.sampling.design import latin_hypercube


@pytest.mark.parametrize("count", [0, 1, 2, 37])
def test_every_slice_of_every_variable_has_one_point(count):
    lower, upper = np.array([-3.0, 0.0, 1e6]), np.array([5.0, 1e-9, 2e6])
    points = latin_hypercube(RandomStream(1), count, lower, upper)
    slices = np.sort(np.floor((points - lower) / (upper - lower) * count), axis=0)
    assert slices.tolist() == [[i] * 3 for i in range(count)]


def test_the_variables_are_independent():
    points = latin_hypercube(RandomStream(2), 2000, np.zeros(4), np.ones(4))
    assert np.abs(np.corrcoef(points.T) - np.eye(4)).max() < 0.1


def test_equal_and_huge_bounds_are_kept():
    points = latin_hypercube(RandomStream(3), 50, np.array([0.1, -1e308]), np.array([0.1, 1e308]))
    assert (points[:, 0] == 0.1).all()
    assert np.isfinite(points).all()
