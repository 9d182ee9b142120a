import numpy as np
import pytest

from basin._core.cma.cost_history import CostHistory


def fed(values, window=10, patience=100):
    history = CostHistory(window, patience)
    for value in values:
        history.add(value, value, value + 1, 1.0, value)
    return history


@pytest.mark.parametrize("count", [10, 11, 19, 20, 57])
def test_the_recent_values_are_those_of_the_last_window(count):
    values = np.random.default_rng(count).normal(size=count)
    history = fed(values)
    assert history.recent_range() == np.ptp(values[-10:])
    assert history.has_levelled() == (values[-5:].min() >= values[-10:-5].min())


def test_the_range_is_unknown_until_the_window_is_full():
    assert fed(np.zeros(9)).recent_range() == np.inf


@pytest.mark.parametrize(("falling", "level"), [(0, 100), (400, 120), (20_000, 5200)])
def test_stagnation_takes_the_patience_or_a_fifth_of_the_run(falling, level):
    descent = np.arange(falling, 0, -1.0)
    assert fed(np.r_[descent, np.zeros(level + falling // 20)]).stagnant
    assert not fed(np.r_[descent, np.zeros(level // 2)]).stagnant
