"""A comparison in place of a constraint's margin is an error, since False would satisfy it."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import basin
from basin.api.methods.table import methods_that_honour
from tests.helpers import Recorder, sphere

ADVICE = r"True or False.*margin.*feasible"


@pytest.mark.parametrize("method", methods_that_honour("constraints"))
@pytest.mark.parametrize(
    "comparison",
    [lambda x: x[0] >= 1, lambda x: bool(x[0] >= 1), lambda x: x >= 1, lambda x: [x[0], x[1] >= 1]],
)
def test_a_comparison_is_refused_on_its_first_call(method, comparison):
    rule = Recorder(comparison)
    with pytest.raises(TypeError, match=rf"constraints\[0\] returned {ADVICE}"):
        basin.minimize(
            sphere, [2, 2], method=method, constraints={"type": "ineq", "fun": rule}, max_evals=99
        )
    assert rule.calls == 1


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_it_is_no_rejected_point(n_jobs):
    rule = NonlinearConstraint(lambda x: x[0] >= 1, 0, np.inf)
    with pytest.raises(TypeError, match=ADVICE):
        basin.minimize(sphere, [2, 2], constraints=rule, on_error="reject", n_jobs=n_jobs)


def test_a_whole_number_is_a_margin():
    rule = {"type": "ineq", "fun": lambda x: int(x[0]) - 1}
    result = basin.minimize(sphere, [4, 2], constraints=rule, integrality=[True, False], seed=0)
    assert result.x[0] == 1


def test_ask_tell_refuses_a_function_that_compares():
    search = basin.AskTell([2, 2], constraints={"type": "ineq", "fun": lambda x: x[0] >= 1}, seed=0)
    points = search.ask()
    with pytest.raises(TypeError, match=ADVICE):
        search.tell(points, [sphere(x) for x in points])


@pytest.mark.parametrize("form", [np.asarray, np.ndarray.tolist])
def test_ask_tell_refuses_told_comparisons_and_then_takes_margins(form):
    search = basin.AskTell([2, 2], constraints={"type": "ineq"}, seed=0)
    points = search.ask()
    values = [sphere(x) for x in points]
    with pytest.raises(TypeError, match=ADVICE):
        search.tell(points, values, form(points[:, :1] >= 1))
    search.tell(points, values, form(points[:, :1] - 1))
    assert search.result.nfev == len(points)
