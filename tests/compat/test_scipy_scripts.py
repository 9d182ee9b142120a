"""Scripts of the kind that users have. Each runs with both imports, and prints the same."""

import numpy as np
import pytest
import scipy.optimize
from scipy import sparse

import basin.compat.scipy

SCRIPTS = []
T = np.linspace(0, 5, 40)
NOISE = np.random.default_rng(0).normal(size=T.size)


def script(rtol, atol=0.0):
    def register(function):
        SCRIPTS.append(pytest.param(function, rtol, atol, id=function.__name__))
        return function

    return register


def decay(t, size, rate, base):
    return size * np.exp(-rate * t) + base


@script(1e-4)
def decay_with_error_bars(opt):
    errors = 0.02 + 0.01 * T
    y = decay(T, 2.5, 1.3, 0.5) + errors * NOISE
    popt, pcov = opt.curve_fit(decay, list(T), y, None, errors, True, maxfev=5000)
    _, scaled = opt.curve_fit(decay, T, y, p0=popt, sigma=errors)
    return popt, np.sqrt(np.diag(pcov)), scaled


@script(1e-3)
def peak_from_the_middle_of_its_bounds(opt):
    def peak(t, height, centre, width):
        return height * np.exp(-0.5 * ((t - centre) / width) ** 2)

    y = peak(T, 1, 0.9, 0.2) + peak(T, 3, 3.6, 0.4) + 0.02 * NOISE
    popt, pcov, info, _, ier = opt.curve_fit(
        peak, T, y, bounds=([0, 0.5, 0.1], [10, 6, 1]), full_output=True
    )
    return popt, np.diag(pcov), info["fvec"] @ info["fvec"], ier in (1, 2, 3, 4)


@script(2e-3)
def robust_fit_with_gaps(opt):
    y = decay(T, 2.5, 1.3, 0.5) + 0.02 * NOISE
    y[[5, 17]] += 1
    y[9] = np.nan
    options = {"method": "trf", "loss": "soft_l1", "f_scale": 0.05, "nan_policy": "omit"}
    return opt.curve_fit(decay, T, y, [2, 1, 0], **options)


@script(1e-4)
def a_loop_over_data_sets_that_skips_those_that_fail(opt):
    outcomes = []
    for count, maxfev in ((2, 0), (40, 5), (40, 0)):
        try:
            y = decay(T, 4, 0.7, 1)[:count]
            outcomes += list(opt.curve_fit(decay, T[:count], y, maxfev=maxfev)[0])
        except (RuntimeError, TypeError) as error:
            outcomes.append(isinstance(error, TypeError))
    return outcomes


@script(1e-3, 1e-5)
def calibration_with_errors_from_the_jacobian(opt):
    def residual(p, t, y, weight=1.0):
        return weight * (decay(t, *p) - y)

    y = decay(T, 2.5, 1.3, 0.5) + 0.02 * NOISE
    bounds = ([0, 0, 0.6], np.inf)
    res = opt.least_squares(
        residual, [1, 1, 1], "3-point", bounds, args=(T, y), kwargs={"weight": 5}
    )
    covariance = np.linalg.inv(res.jac.T @ res.jac) * 2 * res.cost / (res.fun.size - res.x.size)
    return res.x, res.cost, res.fun, res.grad[2], res.active_mask, covariance, res.status > 0


@script(1e-6)
def sparse_system(opt):
    def chain(x):
        return (3 - 2 * x) * x + 1 - np.r_[0, x[:-1]] - 2 * np.r_[x[1:], 0]

    pattern = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(300, 300))
    res = opt.least_squares(chain, -np.ones(300), jac_sparsity=pattern, x_scale="jac")
    return res.x, sparse.issparse(res.jac), res.nfev < 15, res.optimality < 1e-7


@script(0.05)
def likelihood_with_errors_from_hess_inv(opt):
    def cost(p, data):
        return data.size * p[1] + 0.5 * np.sum((data - p[0]) ** 2) * np.exp(-2 * p[1])

    res = opt.minimize(cost, [2.5, 0.5], args=(3 + 2 * NOISE,))
    return res.x, res.fun, np.sqrt(np.diag(res.hess_inv)), res.status


@script(1e-4, 1e-5)
def regression_with_positive_weights(opt):
    X = np.random.default_rng(1).normal(size=(40, 5))
    y = X @ [1, -2, 0.5, 0, 3] + 0.1 * NOISE

    def loss(w):
        return 0.5 * np.sum((X @ w - y) ** 2), X.T @ (X @ w - y)

    path, options = [], {"maxiter": 500, "ftol": 1e-14, "gtol": 1e-8}
    res = opt.minimize(
        loss, -np.ones(5), jac=True, bounds=[(0, None)] * 5, callback=path.append, options=options
    )
    return res.x, res.fun, res.jac[1], path[-1], len(path) - res.nit, res.hess_inv.shape


@script(1e-5, 1e-6)
def the_tutorial(opt):
    x0 = np.array([1.3, 0.7, 0.8, 1.9, 1.2])
    simplex = opt.minimize(opt.rosen, x0, method="nelder-mead", options={"xatol": 1e-8})
    derivatives = {"jac": opt.rosen_der, "hessp": opt.rosen_hess_prod}
    newton = opt.minimize(opt.rosen, x0, method="trust-ncg", **derivatives, options={"gtol": 1e-8})
    return (
        simplex.x,
        *simplex.final_simplex,
        newton.x,
        newton.jac,
        newton.message == simplex.message,
    )


@script(1e-4, 1e-6)
def global_search_with_a_whole_number(opt):
    def cost(x, shift):
        return (x[0] - 3.3) ** 2 + np.sin(3 * x[1]) + 0.1 * (x[1] - shift) ** 2

    res = opt.differential_evolution(
        cost, [(0, 10), (-6, 6)], args=(1.0,), seed=1, popsize=10, integrality=[True, False]
    )
    return res.x, res.fun, res.success, res.population.shape, res.population_energies.min()


@script(1e-3, 1e-4)
def portfolio_of_least_variance(opt):
    returns = np.random.default_rng(2).normal([0.5, 0.1, 0.9, -0.3], [1, 0.5, 2, 1], (60, 4))
    mean, covariance = returns.mean(axis=0), np.cov(returns.T)
    constraints = (
        {"type": "eq", "fun": lambda w: w.sum() - 1},
        {"type": "ineq", "fun": lambda w: w @ mean - 0.5},
    )
    res = opt.minimize(
        lambda w, C: w @ C @ w,
        [0.25] * 4,
        args=covariance,
        method="SLSQP",
        bounds=[(0, 1)] * 4,
        constraints=constraints,
        tol=1e-9,
    )
    return res.x, res.fun, res.jac, res.status


@script(1e-2, 1e-3)
def shadow_prices(opt):
    area = opt.NonlinearConstraint(lambda x: x[0] * x[1] + x[1] ** 2, 4, np.inf)
    res = opt.minimize(
        lambda x: x[0] ** 2 + 3 * x[1] ** 2,
        [2, 2],
        method="trust-constr",
        bounds=opt.Bounds([0, 0], [5, 1.4]),
        constraints=[area],
        options={"gtol": 1e-10},
    )
    return res.x, res.fun, res.grad, *res.v, *res.constr, *res.jac, res.success


@script(1e-3, 1e-3)
def simulation_without_derivatives(opt):
    def drag(x):
        return np.exp(x[0]) * (4 * x[0] ** 2 + 2 * x[1] ** 2 + 1) - x[1]

    limit = {"type": "ineq", "fun": lambda x: x[0] + x[1] - 1}
    options = {"rhobeg": 0.5, "maxiter": 500}
    res = opt.minimize(drag, [1, 1], method="COBYLA", constraints=limit, tol=1e-6, options=options)
    free = opt.minimize(drag, [0.5, 1], method="Powell", bounds=[(-0.5, 1)] * 2)
    return res.x, res.fun, res.maxcv, res.success, free.x, free.fun, free.status


@pytest.mark.parametrize(("run", "rtol", "atol"), SCRIPTS)
def test_a_script_gives_the_same_with_either_import(run, rtol, atol):
    for ours, theirs in zip(run(basin.compat.scipy), run(scipy.optimize), strict=True):
        assert np.shape(ours) == np.shape(theirs)
        np.testing.assert_allclose(np.array(ours, float), np.array(theirs, float), rtol, atol)
