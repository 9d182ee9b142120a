import pytest

from bench.local import PAIRS, compare


@pytest.mark.slow
@pytest.mark.parametrize("pair", PAIRS, ids=lambda pair: pair.label)
def test_as_many_problems_are_solved_in_no_more_evaluations(pair):
    ours, theirs, ratio = compare(pair, until_solved=True)
    assert ours >= theirs >= 20
    assert ratio <= 1.1
