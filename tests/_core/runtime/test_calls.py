import numpy as np
import pytest

from basin._core.runtime.calls import Batch
from basin.evaluation.batch import Task


def reshape(x):
    x.resize((1, 2), refcheck=False)


def shrink(x):
    x.resize(1, refcheck=False)


def freeze(x):
    x.flags.writeable = False


KEPT = []


@pytest.mark.parametrize("abuse", [reshape, shrink, freeze, KEPT.append, lambda x: x.fill(9)])
def test_each_call_gets_a_sound_array_whatever_the_last_did_to_its_own(abuse):
    points, seen = np.arange(8.0).reshape(4, 2), []

    def function(x):
        seen.append((x.tolist(), x.flags.writeable))
        abuse(x)
        return 0.0

    Batch(Task("cost", function, None, scalar=True), points).call_each(function, float)
    assert seen == [(row, True) for row in points.tolist()]


def test_a_view_that_a_call_keeps_is_not_overwritten():
    points, views = np.arange(8.0).reshape(4, 2), []
    batch = Batch(Task("cost", None, None, scalar=True), points)
    batch.call_each(lambda x: views.append(x[:1]) or 0, float)
    np.testing.assert_array_equal(views, points[:, :1])
