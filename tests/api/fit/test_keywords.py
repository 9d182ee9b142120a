"""Fits of named parameters."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import optimize

import basin
from basin import Parameter

T = np.linspace(0, 4e3, 40)
# Not in the model's order.
SPACE = {"rate": Parameter(2e-3, log=True), "floor": 0, "size": Parameter(100, log=True)}


def decay(t, size, rate, floor):
    return size * np.exp(-rate * t) + floor


def slopes(t, size, rate, floor):
    return {"size": np.exp(-rate * t), "rate": -size * t * np.exp(-rate * t), "floor": 1}


def jacobian(params):
    columns = slopes(T, **params)
    return np.column_stack([np.broadcast_to(columns[name], T.shape) for name in params])


Y = decay(T, 250, 1.3e-3, 4) + np.random.default_rng(0).normal(0, 2, T.size)
SIGMA = np.linspace(1, 3, T.size)


@pytest.mark.parametrize("method", ["lm", "trf", "gauss-newton"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"jac": slopes},
        {"jac": True},
        {"jac": "complex"},
        {"jac": "complex", "vectorized": True},
        {"jac_sparsity": np.ones((T.size, 3))},
        {"n_jobs": 2, "backend": "processes"},
        {"sigma": SIGMA, "jac": slopes},
        {"sigma": SIGMA, "absolute_sigma": True},
    ],
)
def test_errors_are_scipys_in_the_users_units(method, options):
    def both(t, **p):
        return decay(t, **p), slopes(t, **p)

    model = both if options.get("jac") is True else decay
    fit = basin.curve_fit(model, T, Y, SPACE, method=method, **options)
    weights = {name: options[name] for name in ("sigma", "absolute_sigma") if name in options}
    x, covariance = optimize.curve_fit(
        lambda t, rate, floor, size: decay(t, size, rate, floor),
        *(T, Y, [1e-3, 1, 200]),
        ftol=1e-14,
        **weights,
    )
    assert fit.success
    assert list(fit.params.items()) == list(zip(SPACE, fit.x, strict=True))
    np.testing.assert_allclose(fit.x, x, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-4)
    np.testing.assert_allclose(fit.stderr, np.sqrt(covariance.diagonal()), rtol=1e-5)
    weighted = jacobian(fit.params) / np.reshape(options.get("sigma", 1), (-1, 1))
    found = fit.jac if isinstance(fit.jac, np.ndarray) else fit.jac.toarray()
    np.testing.assert_allclose(found, weighted, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("factor", [math.e, 1, 1e-3])
def test_the_errors_do_not_depend_on_the_start_of_a_log_scale(factor):
    """From e times the answer, the solver ends at a coordinate of 0."""
    plain = basin.curve_fit(decay, T, Y, {"rate": 1e-3, "floor": 1, "size": 200}, jac=slopes)
    space = SPACE | {"size": Parameter(factor * plain.params["size"], log=True)}
    fit = basin.curve_fit(decay, T, Y, space)
    assert fit.success
    np.testing.assert_allclose(fit.stderr, plain.stderr, rtol=1e-5)


@pytest.mark.parametrize(
    ("rate", "options"),
    [
        (Parameter(1.3e-3, log=True, fixed=True), {}),
        (Parameter(1.3e-3, log=True), {"fixed": "rate"}),
        ((1.3e-3, 1.3e-3), {}),
    ],
)
def test_a_fixed_parameter_leaves_the_errors_of_linear_regression(rate, options):
    def residual(p, y):
        return decay(T, **p) - y

    fit = basin.least_squares(residual, SPACE | {"rate": rate}, args=(Y,), **options)
    design = np.column_stack([np.ones(T.size), np.exp(-1.3e-3 * T)])
    x, (squares,), *_ = np.linalg.lstsq(design, Y)
    errors = np.sqrt(np.linalg.inv(design.T @ design).diagonal() * squares / (T.size - 2))
    assert fit.params["rate"] == 1.3e-3
    np.testing.assert_allclose(fit.x[1:], x, rtol=1e-7)
    np.testing.assert_allclose(fit.stderr, [0, *errors], rtol=1e-6)


def test_a_bound_on_a_log_scale_is_met_exactly():
    fit = basin.curve_fit(decay, T, Y, SPACE | {"rate": Parameter(None, 2e-3, 1, log=True)})
    assert fit.params["rate"] == 2e-3
    assert "at its lower bound" in fit.report()


def test_a_parameter_that_heads_for_zero_has_no_error_bar():
    fit = basin.curve_fit(decay, T, Y - 10, SPACE | {"floor": Parameter(1, log=True)})
    assert 0 < fit.params["floor"] < 1e-10
    assert np.isinf(fit.stderr).tolist() == [False, True, False]


def test_a_fixed_integer_reaches_the_model_as_an_int():
    def series(t, scale, terms):
        return scale * sum(t**power for power in range(terms))

    space = {"scale": 1, "terms": Parameter(2, integer=True, fixed=True)}
    fit = basin.curve_fit(series, T, 3 + 3 * T, space, jac="complex")
    assert fit.params == pytest.approx({"scale": 3, "terms": 2})


@pytest.mark.parametrize(
    "model",
    [
        lambda t, a, u, v: a * t * u / v,
        lambda t, u, a, v: a * t * u / v,
        lambda t, *rest, a: a * t * rest[0] / rest[1],
        lambda t, u, *rest, a: a * t * u / rest[0],
        lambda t, u, v, /, **p: p["a"] * t * u / v,
    ],
)
def test_args_fill_what_the_parameters_leave(model):
    assert basin.curve_fit(model, T, T, {"a": 1}, args=(2, 8)).x == pytest.approx([4])


def test_a_derivative_by_name_is_broadcast_to_the_data():
    fit = basin.curve_fit(lambda t, a: a, T, [Y, Y + 2], {"a": 1}, jac=lambda t, a: {"a": 1})
    assert fit.x == pytest.approx([Y.mean() + 1])


def test_a_stored_fit_keeps_its_names_and_units(tmp_path):
    path = tmp_path / "fit.db"
    basin.curve_fit(decay, T, Y, SPACE, checkpoint=path, max_evals=9)
    fit = basin.curve_fit(decay, T, Y, SPACE, checkpoint=path)
    np.testing.assert_array_equal(fit.stderr, basin.curve_fit(decay, T, Y, SPACE).stderr)
    stored = basin.load_run(path).result
    assert stored.report() == fit.report()
    for figure in (basin.plot.fit(fit), basin.plot.fit(path, decay, T, Y)):
        (curve,) = (line for line in figure.axes[0].lines if line.get_label() == "fit")
        np.testing.assert_allclose(curve.get_ydata(), decay(curve.get_xdata(), **fit.params))
        plt.close(figure)


@pytest.mark.parametrize(
    ("p0", "options", "message"),
    [
        ({"size": 1, "rate": 1}, {}, "missing a required argument: 'floor'"),
        (SPACE | {"more": 1}, {}, "unexpected keyword argument 'more'"),
        (
            SPACE | {"floor": Parameter(1, integer=True)},
            {},
            "cannot take integers, such as 'floor'",
        ),
        (SPACE | {"floor": Parameter(1, sigma=1)}, {}, "cannot use sigma, which 'floor' has"),
        (SPACE | {"floor": (0, 9)}, {"method": "lm"}, "'lm' cannot use bounds"),
        (SPACE, {"bounds": (0, 1)}, "bounds cannot be given when p0 is a dict"),
        (SPACE, {"names": ["a", "b", "c"]}, "its keys are the names"),
        (list(SPACE.values()), {}, "needs a name: give p0 as a dict"),
    ],
)
def test_bad_parameters_are_refused(p0, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        basin.curve_fit(decay, T, Y, p0, **options)
