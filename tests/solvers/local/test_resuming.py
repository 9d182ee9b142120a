import pickle
from types import SimpleNamespace

import pytest
from scipy.optimize import NonlinearConstraint

import basin
from tests.helpers import assert_same_run, rosenbrock, sphere

each_solver = pytest.mark.parametrize(
    "solver",
    [
        basin.Lbfgs(),
        basin.Bfgs(),
        basin.GradientDescent(momentum=0.5),
        basin.TrustRegion(),
        basin.NelderMead(),
        basin.RandomSearch(seed=1),
        basin.AugmentedLagrangianMethod(),
        basin.BarrierMethod(basin.TrustRegion()),
        basin.CmaInject(basin.CmaEs(seed=1), inner_iterations=2),
    ],
    ids=lambda solver: type(solver).__name__,
)


def run(solver, *criteria, state=None):
    disc = NonlinearConstraint(sphere, 0, 1) if solver.handles_constraints else None
    problem = basin.FiniteDiff(SimpleNamespace(cost=rosenbrock, constraints=disc))
    state = pickle.loads(pickle.dumps(state or solver.state_type([-1.2, 1, 0])))
    return basin.Executor(problem, solver, state, terminate_on=criteria).run()


@each_solver
def test_a_pickled_state_goes_on_as_if_it_had_not_stopped(solver):
    halfway = run(solver, basin.MaxIter(7)).state
    assert_same_run(run(solver, basin.MaxIter(15), state=halfway), run(solver, basin.MaxIter(15)))


@each_solver
def test_a_state_is_fit_to_go_on_wherever_the_budget_ended(solver):
    for budget in range(1, 40, 3):
        cut = run(solver, basin.MaxCostEvals(budget))
        resumed = run(solver, basin.MaxIter(cut.nit + 10), state=cut.state)
        assert resumed.reason is basin.TerminationReason.MAX_ITER
        assert resumed.fun < cut.fun
