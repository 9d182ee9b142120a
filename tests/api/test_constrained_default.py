"""Which method a call with a gradient and constraints gets."""

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import LinearConstraint

import basin
from basin.solvers.sqp.state import SqpState
from tests.helpers import sphere


def arguments(n=2, rows=1):
    plane = LinearConstraint(sparse.csr_array(np.ones((rows, n))), lb=1)
    return {"x0": np.ones(n), "jac": lambda x: 2 * x, "constraints": plane}


@pytest.mark.parametrize(
    ("options", "is_sqp"),
    [
        (arguments(), True),
        (arguments() | {"tol_fun": 1e-9}, True),
        (arguments() | {"inner": "lbfgs"}, False),
        (arguments() | {"penalty": 5}, False),
        (arguments() | {"tol_grad": 1e-8}, False),
        (arguments() | {"hess": lambda x: 2 * np.eye(2)}, False),
        (arguments(n=201), False),
        (arguments(n=200, rows=5001), False),
    ],
)
def test_it_is_sqp_unless_the_call_needs_the_augmented_lagrangian(options, is_sqp):
    state = basin.minimize(sphere, **options, max_evals=1).state
    assert isinstance(state, basin.ConstrainedState)
    assert isinstance(state, SqpState) == is_sqp
    assert isinstance(basin.AskTell(**options).state, SqpState) == is_sqp


@pytest.mark.parametrize("method", ["augmented-lagrangian", "sqp"])
def test_a_checkpoint_is_resumed_by_its_own_method(method, tmp_path):
    whole = basin.minimize(sphere, **arguments(), method=method)
    basin.minimize(sphere, **arguments(), method=method, max_evals=2, checkpoint=tmp_path / "a")
    resumed = basin.minimize(sphere, **arguments(), checkpoint=tmp_path / "a")
    assert (resumed.fun, resumed.nfev) == (whole.fun, whole.nfev)
    basin.AskTell(**arguments(), method=method, checkpoint=tmp_path / "b").close()
    with basin.AskTell(**arguments(), checkpoint=tmp_path / "b") as search:
        assert type(search.state) is type(whole.state)


@pytest.mark.parametrize("name", ["SLSQP", "slsqp", "SQP"])
def test_scipy_reaches_it(name):
    method = basin.scipy_method(name)
    result = optimize.minimize(sphere, **arguments(), method=method, options={"ftol": 1e-9})
    assert result.success
    np.testing.assert_allclose([result.x, result.jac], [[0.5, 0.5], [1, 1]])
