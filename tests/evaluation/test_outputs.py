"""What ``Outputs`` may hold, and the errors for the rest."""

import datetime
import enum
import pathlib
from collections import OrderedDict, namedtuple

import numpy as np
import pytest

import basin
from basin import Outputs
from basin.evaluation.outputs import read_cost, read_costs
from basin.evaluation.signals import _is_failure


def itself():
    items = []
    items.append(items)
    return items


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (Outputs([1, 2]), "one real number"),
        (Outputs(None), "one real number"),
        (Outputs(Outputs(1)), "one real number"),
        (Outputs(1, nonpositive=[0.5, True]), "nonpositive in Outputs holds True or False"),
        (Outputs(1, zero=np.zeros(2) > 1), "zero in Outputs holds True or False"),
        (Outputs(1, nonpositive=["1"]), "must hold real numbers"),
        (Outputs(1, nonpositive=[None]), "must hold real numbers"),
        (Outputs(1, nonpositive={"stress": 1}), "must hold real numbers, but it holds the dict"),
        (Outputs(1, zero=[1j]), "must hold real numbers"),
        (Outputs(1, info={"a": [0, object()]}), r"info\['a'\]\[1\] in Outputs is the object"),
        (Outputs(1, info={"at": pathlib.Path("run")}), "must be plain data"),
        (Outputs(1, info={"at": datetime.date(2020, 1, 1)}), "must be plain data"),
        (Outputs(1, info=np.timedelta64(3, "s")), "must be plain data"),
        (Outputs(1, info={object(): 1}), "a key of info"),
        (Outputs(1, info=itself()), "holds itself"),
    ],
)
def test_a_bad_return_is_an_error_and_no_rejected_point(returned, message):
    with pytest.raises(ValueError, match=message) as caught:
        basin.minimize(lambda x: returned, [1.0], on_error="reject")
    assert "x = [" in caught.value.__notes__[0]


def test_constraints_may_be_any_mix_of_numbers_and_arrays():
    read = read_cost(Outputs(np.float32(2), nonpositive=(1, np.eye(2)[0], [[3]]), zero=None))
    assert (read.value, read.nonpositive.tolist(), read.zero.size) == (2.0, [1, 1, 0, 3], 0)


def test_info_becomes_plain_and_survives_a_checkpoint(tmp_path):
    given = OrderedDict(
        numbers=[np.float32(0.5), np.int8(3), np.True_, 1 + 2j, np.array(4.0), float("inf")],
        text=(np.str_("µ\udc80"), b"\0", np.array(["a", "b"]), enum.StrEnum("Mode", "on").on),
        pair=namedtuple("Pair", "a b")(None, {1: {}}),
    )
    expected = {
        "numbers": [0.5, 3, True, np.complex128(1 + 2j), 4.0, float("inf")],
        "text": ("µ\udc80", b"\0", ["a", "b"], "on"),
        "pair": (None, {1: {}}),
    }
    path = tmp_path / "run.db"
    result = basin.minimize(lambda x: Outputs(1, info=given), [1.0], max_evals=1, checkpoint=path)
    stored = basin.load_run(path)
    for info in (result.info, stored.result.info, stored.evaluations[0].info):
        assert repr(info) == repr(expected)


def test_a_list_of_arrays_is_columns_and_anything_else_is_rows():
    square = np.array([[1.0, 2.0], [3.0, 4.0]])
    for given, first in [(list(square), [1, 3]), (square, [1, 2]), (square.tolist(), [1, 2])]:
        assert read_costs(Outputs([0, 0], zero=given), 2)[0].zero.tolist() == first
    assert [each.zero.tolist() for each in read_costs(Outputs([0, 0], zero=[5, 6]), 2)] == [
        [5],
        [6],
    ]


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (Outputs(0.0), "one real number for each of its 3 rows"),
        ([Outputs(0.0)] * 2, "one Outputs for each of the 3 points, not 2"),
        (Outputs([0] * 3, zero=np.zeros((2, 3))), r"a row for each.*shape \(2, 3\)"),
        (Outputs([0] * 3, zero=[np.zeros(3), 1.0]), r"a row for each.*shape \(\)"),
        (Outputs([0] * 3, info={"mass": [1, 2]}), r"info\['mass'\].*an entry for each, not 2"),
    ],
)
def test_a_bad_vectorised_return_is_an_error(returned, message):
    with pytest.raises(ValueError, match=message):
        read_costs(returned, 3)


def test_outputs_that_are_not_finite_count_as_a_failure_that_a_signal_may_have_caused():
    assert _is_failure([read_cost(Outputs(np.nan))])
    assert _is_failure([read_cost(Outputs(1, zero=[np.nan]))])
    assert not _is_failure([read_cost(Outputs(1, zero=[0], info=np.nan))])
