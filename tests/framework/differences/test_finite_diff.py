from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import rosen, rosen_der, rosen_hess

import basin
from basin.framework.differences import probes
from tests.helpers import Recorder

X = np.array([-1.2, 0.7, 1.9])
T = np.linspace(0, 5, 30)


def of_cost(cost, method="auto", **more):
    return basin.FiniteDiff(SimpleNamespace(cost=cost, **more), method)


def of_residual(residual, method="auto", **more):
    return basin.FiniteDiff(SimpleNamespace(residual=residual), method, **more)


def in_a_run(differences, n):
    problem = basin.Problem(differences)
    problem.prepare(n)
    return problem


def decay(p):
    return p[0] * np.exp(-p[1] * T) - np.exp(-T)


def decay_jacobian(p):
    return np.column_stack([np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T)])


def column_error(found, true):
    return (np.abs(found - true).max(axis=0) / np.abs(true).max(axis=0)).max()


@pytest.mark.parametrize(
    ("method", "error", "calls"), [("forward", 1e-6, 4), ("central", 1e-9, 7), ("cs", 1e-15, 3)]
)
def test_each_scheme_has_its_accuracy_and_its_cost(method, error, calls):
    cost = Recorder(rosen)
    np.testing.assert_allclose(of_cost(cost, method).gradient(X), rosen_der(X), rtol=error)
    assert cost.calls == calls
    p = np.array([2.0, 0.7])
    assert column_error(of_residual(decay, method).jacobian(p), decay_jacobian(p)) < error


def test_auto_is_forward_in_a_run_until_it_is_refined():
    problem = in_a_run(of_cost(rosen), 3)
    problem.gradient(X, rosen(X))
    assert problem.counts.cost == 3
    assert problem.refine_differences()
    assert not problem.refine_differences()
    np.testing.assert_allclose(problem.gradient(X, rosen(X)), rosen_der(X), rtol=1e-9)
    assert problem.counts.cost == 9
    assert problem.log.best.x is None


def test_there_is_nothing_to_refine_in_a_given_gradient():
    assert not in_a_run(of_cost(rosen, gradient=rosen_der), 3).refine_differences()


@pytest.mark.parametrize("method", ["forward", "central"])
@pytest.mark.parametrize("units", [(1e6, 1e-6), (1e-30, 1e30)])
def test_units_do_not_matter(method, units):
    p = np.array([2.0, 0.7])
    found = of_residual(lambda q: decay(q / units), method).jacobian(p * units)
    assert column_error(found * units, decay_jacobian(p)) < 1e-6


@pytest.mark.parametrize("method", ["forward", "central"])
@pytest.mark.parametrize("rate", [0.0, 1e-7, 1e-12, -1e-40])
def test_a_variable_that_happens_to_be_near_zero(method, rate):
    p = np.array([2.0, rate])
    assert column_error(of_residual(decay, method).jacobian(p), decay_jacobian(p)) < 1e-5


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_the_size_of_a_variable_at_zero_is_found(unit):
    p = np.array([2.0, 0.0])
    found = of_residual(lambda q: decay(q / [1, unit])).jacobian(p)
    assert column_error(found * [1, unit], decay_jacobian(p)) < 1e-7


@pytest.mark.parametrize("origin", [2459000.5, 1.7e9])
def test_a_variable_with_a_distant_origin(origin):
    t = origin + T
    found = of_residual(lambda p: np.exp(-((t - p[0]) ** 2))).jacobian([origin + 2])
    true = 2 * (T - 2) * np.exp(-((T - 2) ** 2))
    assert column_error(found, true[:, None]) < 1e-4


@pytest.mark.parametrize("method", ["forward", "central"])
def test_a_step_that_grew_where_the_cost_was_flat_shrinks_again(method):
    problem = in_a_run(of_cost(lambda x: 700 + 10 * x[0] ** 6, method), 1)
    for x in (0.0, -0.6):
        problem.gradient(np.array([x]))
    assert problem.gradient(np.array([-0.6])) == pytest.approx(60 * -(0.6**5), rel=1e-4)


def test_a_gradient_under_a_large_offset():
    found = of_cost(lambda x: 1e6 + x @ x, "forward").gradient([1e-3, 1.0])
    np.testing.assert_allclose(found, [2e-3, 2.0], rtol=1e-2)


@pytest.mark.parametrize("method", ["forward", "central"])
def test_single_precision_is_recognised(method):
    p = np.array([2.0, 0.7])
    found = of_residual(lambda q: decay(q).astype(np.float32), method).jacobian(p)
    assert column_error(found, decay_jacobian(p)) < 2e-3
    gradient = of_cost(lambda x: float(np.float32(rosen(x))), method).gradient(X)
    np.testing.assert_allclose(gradient, rosen_der(X), rtol=2e-2)


def test_whole_numbers_are_not_taken_for_single_precision():
    problem = in_a_run(of_residual(lambda x: x - 2), 1)
    problem.jacobian(np.array([1.0]))
    assert problem.log.differences.steps["residual"].precision < 1e-15


@pytest.mark.parametrize("decimals", [6, 8])
def test_rounded_values_are_recognised(decimals):
    p = np.array([2.0, 0.7])
    found = of_residual(lambda q: decay(q).round(decimals)).jacobian(p)
    assert column_error(found, decay_jacobian(p)) < 10 * 10 ** (-decimals * 2 / 3)


def test_a_stated_precision_sets_the_step():
    rng = np.random.default_rng(0)
    p = np.array([2.0, 0.7])
    noisy = of_residual(lambda q: decay(q) + 1e-5 * rng.uniform(-1, 1, T.size), precision=1e-5)
    assert column_error(noisy.jacobian(p), decay_jacobian(p)) < 5e-3


@pytest.mark.parametrize("method", ["forward", "central"])
@pytest.mark.parametrize("width", [1.0, 1e-10, 3e-16])
@pytest.mark.parametrize("share", [0.0, 0.5, 1.0])
def test_probes_turn_inward_and_shrink(method, width, share):
    cost = Recorder(lambda x: 1 - x[0])
    differences = of_cost(cost, method, lower=1 - width, upper=1.0)
    np.testing.assert_allclose(differences.gradient([1 - share * width]), [-1], rtol=1e-6)
    assert all(1 - width <= x[0] <= 1 for x in cost.points)


@pytest.mark.parametrize("method", ["forward", "central", "complex"])
def test_a_fixed_variable_is_not_probed(method):
    cost = Recorder(rosen)
    found = of_cost(cost, method, lower=[-5, 0.7, -5], upper=[5, 0.7, 5]).gradient(X)
    np.testing.assert_allclose(found, rosen_der(X) * [1, 0, 1], rtol=1e-6)
    assert all(x[1] == 0.7 for x in cost.points)


@pytest.mark.parametrize("method", ["forward", "central"])
@pytest.mark.parametrize("side", [1, -1])
def test_probes_retreat_from_nan(method, side):
    differences = of_cost(lambda x: x[0] ** 2 if side * (x[0] - 2) <= 0 else np.inf, method)
    np.testing.assert_allclose(differences.gradient([2.0]), [4.0], rtol=1e-7)


@pytest.mark.parametrize("x", [[0.0, 1.0], [5e-324, 1.0], [1e300, 1.0]])
@pytest.mark.parametrize("cliff", [1e200, 1.7e308])
@pytest.mark.parametrize("method", ["forward", "central"])
def test_extreme_values_raise_no_warning(x, cliff, method):
    def values(at):
        return [cliff if at[0] > x[0] else 0.0, 3 * at[1]]

    assert of_cost(lambda at: values(at)[0], method).gradient(x)[1] == 0
    assert of_residual(values, method).jacobian(x)[1, 1] == pytest.approx(3)


def test_an_isolated_point_has_no_derivative():
    assert np.isnan(of_cost(lambda x: 1.0 if x[0] == 2 else np.nan).gradient([2.0])).all()


@pytest.mark.parametrize(
    "bounds", [{}, {"lower": X, "upper": X + 1}, {"upper": np.array([0, 0.7, 3])}]
)
@pytest.mark.parametrize("given", [{}, {"gradient": rosen_der}])
def test_hessian(bounds, given):
    cost = Recorder(rosen)
    found = of_cost(cost, **bounds, **given).hessian(X)
    np.testing.assert_allclose(found, rosen_hess(X), rtol=1e-2 if bounds else 1e-6, atol=1e-4)
    assert all((x <= bounds.get("upper", np.inf)).all() for x in cost.points)
    assert bool(cost.calls) != bool(given)


def test_probes_go_as_one_batch():
    costs = Recorder(lambda points: rosen(points.T))
    problem = in_a_run(basin.FiniteDiff(SimpleNamespace(cost_batch=costs), "central"), 3)
    problem.gradient(X, rosen(X))
    problem.hessian(X)
    assert [len(points) for points in costs.points] == [6, 13]


def test_many_probes_go_in_several_batches(monkeypatch):
    monkeypatch.setattr(probes, "BATCH_NUMBERS", 1)
    x = np.linspace(0.5, 2, 150)
    np.testing.assert_allclose(of_cost(rosen).gradient(x), rosen_der(x), atol=1e-4)
    np.testing.assert_allclose(of_cost(rosen).hessian(x[:12]), rosen_hess(x[:12]), atol=1e-3)


@pytest.mark.parametrize(("method", "calls"), [("forward", 4), ("central", 7), ("complex", 3)])
def test_columns_that_share_no_row_share_a_probe(method, calls):
    matrix = sparse.diags_array([1.0, 2.0, 3.0], offsets=[-1, 0, 1], shape=(50, 50))
    residual, x = Recorder(lambda x: matrix @ x**2), np.linspace(1, 2, 50)
    found = of_residual(residual, method, sparsity=matrix).jacobian(x)
    np.testing.assert_allclose(found.toarray(), matrix.toarray() * 2 * x, rtol=1e-6)
    assert residual.calls == calls


def test_one_poor_sparse_column_is_probed_again():
    x = np.array([1.0, 1e-14, 2.0, 3.0])
    found = of_residual(np.exp, "forward", sparsity=np.eye(4)).jacobian(x)
    np.testing.assert_allclose(found.toarray(), np.diag(np.exp(x)), rtol=1e-6)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="Did you mean 'central'"):
        of_cost(rosen, "centre")
    with pytest.raises(ValueError, match="precision"):
        of_residual(decay, precision=2)
    with pytest.raises(TypeError, match=r"residual\(x\)"):
        of_cost(rosen).jacobian(X)
    with pytest.raises(ValueError, match="30 residuals and 2 variables"):
        of_residual(decay, sparsity=np.eye(2)).jacobian([1, 1])
    with pytest.raises(TypeError, match="use central differences"):
        of_cost(lambda x: np.abs(x).sum(), "complex").gradient(X)
