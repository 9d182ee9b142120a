import numpy as np
import pytest

import basin
from tests.helpers import Recorder, sphere


def test_a_point_is_drawn_again_then_repaired_then_priced_then_evaluated():
    events = []

    def logged(name, answer):
        return lambda x: events.append(name) or answer(x)

    basin.minimize(
        logged("cost", sphere),
        [1.0],
        feasible=logged("feasible", lambda x: False),
        repair=logged("repair", lambda x: x + 1),
        penalty=logged("penalty", lambda x: 0.0),
        max_resamples=2,
        popsize=2,
        max_evals=2,
    )
    drawn = ["feasible", "feasible", "repair"]
    assert events == drawn * 2 + ["feasible"] * 2 + ["penalty"] * 2 + ["cost"] * 2


def test_drawing_again_makes_infeasible_points_rare():
    def share_infeasible(max_resamples):
        options = {"feasible": lambda x: x[0] > 0, "max_resamples": max_resamples}
        return (basin.AskTell([0, 0], 1, seed=1, popsize=2000, **options).ask()[:, 0] <= 0).mean()

    assert share_infeasible(0) == pytest.approx(1 / 2, abs=0.04)
    assert share_infeasible(3) == pytest.approx(1 / 16, abs=0.02)


def test_an_infeasible_point_is_never_the_result():
    result = basin.minimize(sphere, [3, 3], feasible=lambda x: x[0] >= 1, seed=1)
    assert result.x[0] >= 1
    assert result.fun == pytest.approx(1, abs=1e-6)


def test_with_nothing_feasible_there_is_no_success():
    result = basin.minimize(sphere, [3, 3], feasible=lambda x: False, seed=1)
    assert not result.success
    assert "no feasible point" in result.message


def test_only_repaired_points_are_evaluated_and_they_keep_to_the_bounds():
    cost = Recorder(sphere)
    options = {"repair": lambda x: np.maximum(x, [1, 9, -9]), "bounds": [(-5, 5)] * 3, "seed": 1}
    result = basin.minimize(cost, [3, 3, 3], **options)
    np.testing.assert_allclose(result.x, [1, 5, 0], atol=1e-5)
    assert all(x[0] >= 1 and x[1] == 5 for x in cost.points)


def test_a_penalty_ranks_but_is_not_in_the_value():
    result = basin.minimize(sphere, [3, 3], penalty=lambda x: sphere(x - 2), seed=1)
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
    assert result.fun == sphere(result.x)


@pytest.mark.parametrize(
    ("name", "answer"),
    [("feasible", None), ("penalty", "high"), ("repair", [1.0]), ("repair", [np.nan, 1])],
)
def test_a_wrong_answer_is_named(name, answer):
    with pytest.raises(ValueError, match=f"{name} must return"):
        basin.minimize(sphere, [3, 3], **{name: lambda x: answer})


def test_an_error_in_a_hook_reaches_the_caller_with_the_point():
    with pytest.raises(ZeroDivisionError) as caught:
        basin.minimize(sphere, [3, 3], repair=lambda x: 1 / 0)
    assert "the point x = " in caught.value.__notes__[0]
