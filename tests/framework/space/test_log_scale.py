import math

import numpy as np
import pytest
from scipy import sparse

import basin
from basin import Parameter
from basin.api.variables import named_variables

SPACE = {"a": Parameter(0.02, log=True), "b": 1.5, "c": Parameter(300.0, log=True)}


def scale_of(space):
    return named_variables("x0", space).space.log_scale


def cost(p):
    a, b, c = p.values()
    return np.log(a / 0.05) ** 2 + (b - 10 * a) ** 2 + (a * c - 4) ** 2


def gradient(p):
    a, b, c = p.values()
    by_a = 2 * np.log(a / 0.05) / a - 20 * (b - 10 * a) + 2 * c * (a * c - 4)
    return {"c": 2 * a * (a * c - 4), "b": 2 * (b - 10 * a), "a": by_a}


def hessian(p):
    a, _, c = p.values()
    by_a = 2 * (1 - np.log(a / 0.05)) / a**2 + 200 + 2 * c**2
    return np.array([[by_a, -20, 4 * a * c - 8], [-20, 2, 0], [4 * a * c - 8, 0, 2 * a**2]])


def test_the_start_and_the_bounds_map_exactly():
    rng = np.random.default_rng(0)
    for lower, start, upper in np.sort(10.0 ** rng.uniform(-300, 300, (200, 3))):
        scale = scale_of({"a": Parameter(start, lower, upper, log=True)})
        points = np.array([[lower], [start], [upper]])
        assert scale.to_search(points)[1] == 1
        np.testing.assert_array_equal(scale.to_user(scale.to_search(points)), points)


@pytest.mark.parametrize("start", [1e-250, 1.0, 1e250])
def test_every_magnitude_can_be_reached_from_any_start(start):
    scale, points = scale_of({"a": Parameter(start, log=True)}), np.logspace([-300], [300], 61)
    np.testing.assert_allclose(scale.to_user(scale.to_search(points)), points, rtol=1e-12)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("fused", [False, True])
def test_given_derivatives_make_the_steps_of_a_problem_written_in_logarithms(form, fused):
    def params(t):
        return {"a": 0.02 * math.exp(t[0] - 1), "b": t[1], "c": 300 * math.exp(t[2] - 1)}

    def by_hand(t):
        p = params(t)
        slopes = np.array([p["a"], 1, p["c"]])
        first = slopes * [gradient(p)[name] for name in p]
        return first, np.outer(slopes, slopes) * hessian(p) + np.diag(first * [1, 0, 1])

    options = {"method": "trust-region", "max_iter": 4}
    fun, jac = ((lambda p: [cost(p), gradient(p)]), True) if fused else (cost, gradient)
    named = basin.minimize(fun, SPACE, jac=jac, hess=lambda p: form(hessian(p)), **options)
    plain = basin.minimize(
        lambda t: cost(params(t)),
        [1, 1.5, 1],
        jac=lambda t: by_hand(t)[0],
        hess=lambda t: form(by_hand(t)[1]),
        **options,
    )
    assert named.params == pytest.approx(params(plain.x), rel=1e-9)
    assert (named.nfev, named.nhev) == (plain.nfev, plain.nhev)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("jac", [gradient, "central", "complex"])
def test_the_results_gradient_is_by_the_users_variables(jac, vectorized):
    result = basin.minimize(cost, SPACE, jac=jac, vectorized=vectorized, max_iter=1)
    exact = gradient(result.params)
    np.testing.assert_allclose(result.jac, [exact[name] for name in SPACE], rtol=1e-6)


def test_a_states_derivatives_are_by_the_users_variables():
    options = {"jac": gradient, "hess": hessian, "method": "trust-region", "max_iter": 2}
    state = basin.minimize(cost, SPACE, **options).state
    at = dict(zip(SPACE, state.param, strict=True))
    assert state.cost == cost(at)
    np.testing.assert_allclose(state.gradient, [gradient(at)[name] for name in SPACE])
    np.testing.assert_allclose(state.hessian, hessian(at), atol=1e-12)
    assert not hasattr(state, "stds")


@pytest.mark.parametrize("method", ["cma-es", "lbfgs", "nelder-mead"])
@pytest.mark.parametrize(("sign", "mend"), [(1, "a lower bound"), (-1, "an upper bound")])
def test_the_end_of_the_scale_is_no_minimum(method, sign, mend):
    space = {"rate": Parameter(1, log=True)}
    result = basin.minimize(lambda p: sign * math.log(p["rate"]), space, method=method, seed=1)
    assert not result.success
    assert result.reason is basin.TerminationReason.UNBOUNDED
    assert "'rate' has run to" in result.message
    assert mend in result.message


def test_a_large_neighbour_does_not_set_the_first_step_of_a_logarithm():
    def fun(p):
        return math.log(p["rate"] / 5) ** 2 + (p["density"] / 1e20 - 2) ** 2

    result = basin.minimize(fun, {"rate": Parameter(4, log=True), "density": 1e20}, seed=1)
    assert result.params == pytest.approx({"rate": 5, "density": 2e20}, rel=1e-5)


@pytest.mark.parametrize("best", [1, 2, 700, 123_456])
def test_an_integer_on_a_log_scale_is_found_exactly(best):
    space = {"n": Parameter(None, 1, 10**6, log=True, integer=True), "a": 0}
    result = basin.minimize(lambda p: math.log(p["n"] / best) ** 2 + p["a"] ** 2, space, seed=1)
    assert result.params["n"] == best


@pytest.mark.parametrize(("sign", "end"), [(1, 1), (-1, 2**53)])
def test_an_integer_on_a_log_scale_stays_positive_and_exact(sign, end):
    space = {"n": Parameter(4, log=True, integer=True)}
    result = basin.minimize(lambda p: sign * np.log(p["n"]), space, seed=1, vectorized=True)
    assert result.params == {"n": end}
    assert result.success == (end == 1)


def test_a_point_is_injected_in_the_users_units():
    best = {"b": 0.5, "c": 80, "a": 0.05}
    state = basin.minimize(cost, SPACE, seed=1, max_iter=1).state
    with pytest.raises(ValueError, match=r"point\[0\] is 0.0, but it must be positive"):
        state.inject(best | {"a": 0})
    state.inject(best)

    class Problem:
        def cost(self, x):
            return cost(dict(zip(SPACE, x, strict=True)))

    result = basin.Executor(Problem(), basin.CmaEs(), state, terminate_on=basin.MaxIter(2)).run()
    assert result.params == pytest.approx(best, rel=1e-9)
