import numpy as np
import pytest

import basin
from tests.helpers import Recorder, sphere


@pytest.mark.parametrize(
    ("method", "given", "advice"),
    [
        (None, {"options": {"maxiter": 5, "xtol": 1, "eps": 1}}, "as in max_iter=..., tol_x=...."),
        ("lbfgs", {"options": {"memory": 5, "disp": True}}, "as in memory=..., progress=...."),
        ("lbfgs", {"options": None}, "Give each option as a keyword argument."),
        (None, {"tol": 1e-6}, "Did you mean 'tol_x' and 'tol_fun'?"),
        ("bfgs", {"tol": 1e-6}, "Did you mean 'tol_grad'?"),
        (None, {"maxfev": 9}, "Did you mean 'max_evals'?"),
        ("lbfgs", {"maxfun": 9}, "Did you mean 'max_evals'?"),
        ("lbfgs", {"maxcor": 9}, "Did you mean 'memory'?"),
        ("nelder-mead", {"xatol": 1e-3}, "Did you mean 'tol_x'?"),
        ("trust-region", {"hessp": len}, "Did you mean 'hess'?"),
        (None, {"rng": np.random.default_rng(0)}, "Did you mean 'seed'?"),
        (None, {"gtol": 1e-3}, "Its options are"),
    ],
)
def test_scipys_spellings_are_refused_with_basins(method, given, advice):
    cost = Recorder(sphere)
    with pytest.raises(TypeError, match=r"basin\.compat\.scipy") as caught:
        basin.minimize(cost, [1, 2], method=method, **given)
    assert advice in str(caught.value)
    assert cost.calls == 0


@pytest.mark.parametrize(
    "call",
    [
        lambda: basin.AskTell([1, 2], maxfev=9),
        lambda: basin.minimize(sphere, [1, 2], maxfevals=9),
    ],
)
def test_the_adapter_is_offered_only_where_it_would_help(call):
    with pytest.raises(TypeError, match=r"Did you mean 'max_evals'\?$"):
        call()


@pytest.mark.parametrize(
    ("given", "advice"),
    [
        ({"maxfev": 9}, "Did you mean 'max_evals'?"),
        ({"tol": 1e-6}, "Did you mean 'tol_grad'?"),
        ({"full_output": True}, "Its options are"),
    ],
)
def test_a_fit_refuses_scipys_spellings_and_offers_the_adapter(given, advice):
    with pytest.raises(TypeError, match=r"basin\.compat\.scipy") as caught:
        basin.curve_fit(lambda t, a: a * t, [1, 2], [2, 4], **given)
    assert advice in str(caught.value)


def test_unpacking_a_fit_offers_its_fields_and_the_adapter():
    with pytest.raises(TypeError, match=r"result\.covariance.*basin\.compat\.scipy"):
        _popt, _pcov = basin.curve_fit(lambda t, a: a * t, [1, 2], [2, 4])
