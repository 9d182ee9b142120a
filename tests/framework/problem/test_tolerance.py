"""The tolerance of a constraint follows the size of its terms, and nothing else."""

import numpy as np
import pytest

from basin.framework.problem.constraints import ConstraintValues
from basin.framework.problem.evaluation_log import BestPoint


def tolerance_after_a_search(constraint, centre):
    """The tolerance at the centre, after points that come ever nearer to it."""
    rng, best = np.random.default_rng(0), BestPoint()
    for spread in np.geomspace(10, 1e-14, 30):
        points = centre + spread * rng.normal(size=(6, 2))
        values = ConstraintValues(np.zeros((6, 0)), np.array([[constraint(x)] for x in points]))
        tolerances = best.tolerances(points, values)
    return tolerances.max()


@pytest.mark.parametrize("centre", [[0.6, 0.8], [1.0, 0.0]])
def test_it_allows_for_the_rounding_of_large_terms(centre):
    rounding = np.spacing(1.0) * 1e10
    assert (
        rounding < tolerance_after_a_search(lambda x: 1e10 * (x @ x - 1), centre) < 1e3 * rounding
    )


@pytest.mark.parametrize(
    "constraint",
    [lambda x: 1e4 * (x @ x - 1), lambda x: np.exp(6 * x[0]) - np.exp(3.6)],
    ids=["moderate terms", "large only far away"],
)
def test_it_stays_as_it_was_otherwise(constraint):
    assert tolerance_after_a_search(constraint, [0.6, 0.8]) == 1e-8
