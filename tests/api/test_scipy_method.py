import pickle

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import rosen, rosen_der, rosen_hess_prod

import basin
from basin.api.methods.table import methods_that_honour
from tests.helpers import Recorder, sphere


def under_scipy(name, fun=rosen, x0=(-1.2, 1), **arguments):
    return optimize.minimize(fun, x0, method=basin.scipy_method(name), **arguments)


@pytest.mark.parametrize("name", [*methods_that_honour("bounds"), "bfgs"])
def test_each_method_runs_as_it_does_under_basin(name):
    given = {"args": (0.3,), "bounds": None if name == "bfgs" else [(-2, 2)] * 2}

    def cost(x, centre):
        return sphere(x - centre)

    theirs = under_scipy(name, cost, options={"seed": 1, "maxfev": 150}, **given)
    ours = basin.minimize(cost, [-1.2, 1], method=name, seed=1, max_evals=150, **given)
    assert isinstance(theirs, optimize.OptimizeResult)
    np.testing.assert_array_equal(theirs.x, ours.x)
    assert (theirs.fun, theirs.nfev, theirs.success) == (ours.fun, ours.nfev, ours.success)
    assert theirs.status == (0 if ours.success else 1)


def test_both_kinds_of_callback_and_their_stop():
    points, results = [], []

    def stop_at_three(intermediate_result):
        results.append(intermediate_result)
        if len(results) == 3:
            raise StopIteration

    assert (
        under_scipy("lbfgs", callback=lambda xk: points.append(xk) or True).nit == len(points) > 3
    )
    result = under_scipy("lbfgs", callback=stop_at_three)
    assert (result.status, result.success, result.nit) == (99, False, 3)
    np.testing.assert_array_equal(results[-1].x, points[2])
    assert results[-1].fun == rosen(points[2])


def test_scipys_option_names(capsys):
    options = {"maxiter": 4, "return_all": True, "disp": True, "maxcor": 3, "maxfun": None}
    result = under_scipy("L-BFGS-B", options=options)
    assert (result.nit, len(result.allvecs)) == (4, 5)
    assert "limit of 4 iterations" in capsys.readouterr().out
    with pytest.raises(TypeError, match="max_iter twice"):
        under_scipy("lbfgs", options={"maxiter": 1, "max_iter": 2})
    with pytest.raises(TypeError, match="popsize"):
        under_scipy("cma-es", options={"popsiz": 9})


@pytest.mark.parametrize("name", ["bfgs", "nelder-mead", "cma-es"])
def test_tol_sets_the_methods_tolerance(name):
    loose, tight = (under_scipy(name, tol=tol, options={"seed": 1}) for tol in (1e-2, 1e-8))
    assert loose.nfev < tight.nfev


def test_derivatives():
    fused = Recorder(lambda x: (rosen(x), rosen_der(x)))
    assert under_scipy("lbfgs", fused, jac=True).nfev == fused.calls < 60
    assert under_scipy("trust-region", jac=rosen_der, hessp=rosen_hess_prod).nhev > 0
    with pytest.warns(RuntimeWarning, match="does not use jac"):
        assert under_scipy("nelder-mead", fused, jac=True).fun < 1e-10


def test_constraints():
    line = {"type": "eq", "fun": lambda x: x[0] + x[1] - 2}
    result = under_scipy("augmented-lagrangian", sphere, constraints=line)
    np.testing.assert_allclose(result.x, 1, atol=1e-5)
    assert result.maxcv <= 1e-8


def test_basinhopping_may_step_outside_the_bounds():
    cost = Recorder(lambda x: float(np.cos(14.5 * x[0] - 0.3) + (x[0] + 0.2) * x[0]))
    method = pickle.loads(pickle.dumps(basin.scipy_method("lbfgs")))
    np.random.seed(0)  # noqa: NPY002 - the argument for a seed differs between SciPy's versions
    result = optimize.basinhopping(
        cost, [1.0], niter=60, minimizer_kwargs={"method": method, "bounds": [(-0.5, 1)]}
    )
    assert result.x[0] == pytest.approx(-0.195, abs=1e-3)
    assert -0.5 <= np.min(cost.points) <= np.max(cost.points) <= 1
    assert result.nfev == cost.calls


def test_a_misspelt_method_is_refused_at_once():
    with pytest.raises(ValueError, match="Did you mean 'cma-es'"):
        basin.scipy_method("cmaes")


@pytest.mark.parametrize("source", [np.random.default_rng, np.random.PCG64, np.random.SeedSequence])
@pytest.mark.parametrize("name", ["rng", "seed"])
def test_numpys_random_sources_give_the_seed(name, source):
    first, same, other = (
        under_scipy("cma-es", options={name: source(seed), "maxfev": 60}) for seed in (1, 1, 2)
    )
    assert first.fun == same.fun != other.fun
    assert basin.minimize(rosen, [-1.2, 1], seed=first.seed, max_evals=60).fun == first.fun


def test_a_generator_moves_on_between_runs():
    options = {"rng": np.random.default_rng(1), "maxfev": 60}
    assert (
        under_scipy("cma-es", options=options).seed != under_scipy("cma-es", options=options).seed
    )
