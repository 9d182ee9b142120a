import hashlib
from types import SimpleNamespace

import cma
import numpy as np
import pytest

import basin
from basin import TerminationReason
from basin._core.linalg import vector
from problems.cma import ellipsoid
from tests.helpers import Recorder, assert_same_run, rosenbrock, sphere


def executor(cost, solver, state, *criteria, **problem):
    problem = SimpleNamespace(cost=cost, **problem)
    return basin.Executor(problem, solver, state, terminate_on=criteria)


def test_each_step_evaluates_a_generation_and_its_mean():
    cost, state = Recorder(sphere), basin.CmaEsState([1, 2, 3], sigma=0.5)
    run = executor(cost, basin.CmaEs(seed=42), state)
    for step in range(1, 4):
        run.step()
        assert cost.calls == state.counts.cost == (step + 1) * (7 + 1)
        assert state.cost == sphere(state.param)
        assert state.best_cost == min(cost.values) == sphere(state.best_param)
        assert state.population_costs.tolist() == sorted(cost.values[-7:])
        assert [sphere(x) for x in state.population] == sorted(cost.values[-7:])


def test_the_population_is_sorted_after_init_with_nan_last():
    cost, state = Recorder(lambda x: np.nan if x[0] < 0 else 1.0), basin.CmaEsState([0, 0])
    executor(cost, basin.CmaEs(seed=1, popsize=12), state, basin.MaxIter(0)).run()
    samples = np.array(cost.points[1:])
    np.testing.assert_array_equal(
        state.population, np.r_[samples[samples[:, 0] >= 0], samples[samples[:, 0] < 0]]
    )


def test_minimize_spends_a_generation_an_iteration_and_tries_the_mean_once():
    cost = Recorder(sphere)
    result = basin.minimize(cost, [1, 2, 3], seed=1, max_iter=5)
    assert cost.calls == result.nfev == 5 * 7 + 1
    np.testing.assert_array_equal(cost.points[-1], result.state.param)


@pytest.mark.parametrize("evaluate_mean", [True, False])
def test_a_state_goes_on_in_a_new_executor_as_if_unbroken(evaluate_mean):
    solver = basin.CmaEs(seed=3, evaluate_mean=evaluate_mean)
    broken, whole = basin.CmaEsState(np.zeros(4)), basin.CmaEsState(np.zeros(4))
    executor(rosenbrock, solver, broken, basin.MaxCostEvals(100)).run()
    cost = Recorder(rosenbrock)
    executor(cost, solver, broken, basin.MaxCostEvals(100)).run()
    assert cost.calls == 0
    for state in (broken, whole):
        executor(rosenbrock, solver, state, basin.MaxIter(30)).run()
    np.testing.assert_array_equal(broken.population, whole.population)


def test_a_state_cannot_go_on_in_another_box():
    solver, state = basin.CmaEs(seed=3), basin.CmaEsState([1, 1])
    executor(sphere, solver, state, basin.MaxIter(2), lower=0).run()
    with pytest.raises(ValueError, match="other bounds"):
        executor(sphere, solver, state, lower=0.5)


def test_stds_shape_the_first_generation():
    cost, state = Recorder(sphere), basin.CmaEsState([0, 5], sigma=2, stds=[1e-6, 1e3])
    executor(cost, basin.CmaEs(seed=1, popsize=2000), state, basin.MaxIter(0)).run()
    np.testing.assert_allclose(np.std(cost.points, axis=0), [2e-6, 2e3], rtol=0.05)


@pytest.mark.parametrize("decomposition", ["auto", "cholesky", "lapack", "jacobi"])
def test_it_needs_about_as_many_evaluations_as_pycma(decomposition, pycma_evaluations):
    options = {"sigma": 1, "target": 1e-8, "decomposition": decomposition}
    runs = [basin.minimize(ellipsoid(6), np.ones(6), seed=seed, **options) for seed in range(15)]
    assert all(run.success for run in runs)
    assert np.median([run.nfev for run in runs]) < 1.15 * pycma_evaluations


@pytest.fixture(scope="module")
def pycma_evaluations():
    options = {"ftarget": 1e-8, "verbose": -9, "verb_log": 0}
    searches = [cma.CMAEvolutionStrategy([1] * 6, 1, options | {"seed": k}) for k in range(1, 8)]
    return np.median([search.optimize(ellipsoid(6)).countevals for search in searches])


def test_the_active_update_saves_evaluations_on_a_discus():
    def cost(active):
        options = {"sigma": 1, "target": 1e-8, "seed": 1, "active": active}
        return basin.minimize(lambda x: x @ x + 1e6 * x[0] ** 2, np.ones(10), **options).nfev

    assert cost(True) < 0.75 * cost(False)


def test_the_diagonal_learns_a_separable_ellipsoid_sooner():
    def cost(covariance):
        options = {"sigma": 1, "target": 1e-8, "seed": 1, "covariance": covariance}
        return basin.minimize(ellipsoid(30, None), np.ones(30), **options).nfev

    assert cost("diagonal") < 0.5 * cost("full")


@pytest.mark.parametrize("build", vector.instruction_sets())
def test_jacobi_gives_the_same_run_on_every_cpu(build):
    def cost(x):
        pairs = zip(x.tolist(), x[1:].tolist(), strict=False)
        return max(100 * (b - a * a) * (b - a * a) + (1 - a) * (1 - a) for a, b in pairs)

    vector.use(build)
    try:
        options = {"seed": 7, "max_evals": 3000, "restarts": "bipop", "tol_x": 0.01}
        result = basin.minimize(cost, [0] * 9, decomposition="jacobi", bounds=BOX, **options)
    finally:
        vector.use(vector.instruction_sets()[-1])
    digest = hashlib.sha256(result.state.population.astype("<f8").tobytes()).hexdigest()
    assert digest[:16] == "b795402eb7fd78dc"


BOX = [(-2, 2)] * 9


def test_an_injected_point_is_evaluated_unless_its_cost_is_given():
    for known in (None, 0.0):
        cost, state = Recorder(sphere), basin.CmaEsState([3, 3])
        state.inject([0, 0], known)
        result = executor(cost, basin.CmaEs(seed=1), state, basin.MaxIter(0)).run()
        assert (result.fun, cost.calls) == (0, 7)
        assert (0.0 in cost.values) == (known is None)
        assert state.population_costs[0] == 0


def test_bounded_cma_es_keeps_to_the_box_and_refuses_a_problem_without_one():
    solver = basin.BoundedCmaEs(seed=1)
    result = executor(sphere, solver, basin.CmaEsState([3, 3]), lower=2, upper=5).run()
    np.testing.assert_allclose(result.x, 2)
    with pytest.raises(TypeError, match="BoundedCmaEs needs a problem with finite bounds"):
        executor(sphere, solver, basin.CmaEsState([3, 3]))


def test_a_cma_es_criterion_is_refused_on_another_state():
    with pytest.raises(TypeError, match="CmaEsTolerance does not fit a NelderMeadState"):
        executor(sphere, basin.NelderMead(), basin.NelderMeadState([1]), basin.CmaEsTolerance())


def test_asynchronous_with_one_worker_is_the_synchronous_run():
    runs = [basin.minimize(rosenbrock, [0, 0, 0], seed=1, asynchronous=on) for on in (True, False)]
    assert_same_run(*runs)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"restarts": "ipop", "max_restarts": 1},
        {"populations": 2},
        {"noise": "expand"},
        {"integrality": [0, 0, 1]},
        {"constraints": {"type": "ineq", "fun": lambda x: x[0] - 1}},
        {"feasible": lambda x: x[0] > 1},
    ],
    ids="+".join,
)
def test_asynchronous_converges_with_more_workers_than_points(options):
    cost = Recorder(lambda x: sphere(x - [1, 0, 0]))
    workers = {"n_jobs": 8, "backend": "threads", "asynchronous": True}
    result = basin.minimize(cost, [2, 2, 2], seed=1, target=1e-4, **workers, **options)
    assert result.reason is TerminationReason.TARGET_COST
    assert result.nfev == cost.calls


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"popsize": 1}, "popsize must be at least 2"),
        ({"pop_size": 8}, "Did you mean 'popsize'"),
        ({"covariance": "diag"}, "Did you mean 'diagonal'"),
        ({"covariance": "diagonal", "decomposition": "jacobi"}, "needs covariance='full'"),
        ({"restarts": "yes"}, "restarts must be one of"),
        ({"max_restarts": 3}, "max_restarts needs restarts"),
        ({"populations": 0}, "populations must be at least 1"),
        ({"boundary": "wrap", "bounds": [(0, 2)] * 2}, "boundary must be one of"),
        ({"boundary": "clip"}, "boundary='clip' needs bounds"),
        ({"noise": "reevaluate", "asynchronous": True}, "cannot be combined"),
        ({"repair": 3}, "repair must be a function"),
        ({"tol_x": -1}, "tol_x must be positive"),
        ({"integrality": [1, 2]}, r"integrality\[1\]"),
        ({"integrality": [1, 0, 0]}, "integrality must be one number, or one for each"),
        ({"integrality": True, "bounds": [(0.2, 0.8), (0, 1)]}, r"bounds\[0\] .* holds none"),
        ({"popsize": 10**12}, "smaller popsize"),
    ],
    ids=str,
)
def test_a_bad_option_is_refused_before_any_evaluation(options, message):
    cost = Recorder(sphere)
    with pytest.raises((ValueError, TypeError), match=message):
        basin.minimize(cost, [0.5, 0.5], **options)
    assert cost.calls == 0


def test_a_matrix_too_large_for_memory_points_to_the_diagonal():
    with pytest.raises(ValueError, match='covariance="diagonal"'):
        basin.minimize(sphere, np.ones(1_000_000))
