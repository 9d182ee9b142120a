"""The truths are the optimality conditions, which suffice for a convex program, and HiGHS."""

import numpy as np
import pytest
from scipy.optimize import linprog

from basin._core.linalg.quadratic_program import Status, solve_qp


def hessian_of(rng, n, condition):
    rotation = np.linalg.qr(rng.normal(size=(n, n)))[0]
    hessian = rotation * np.geomspace(1, 1 / condition, n) @ rotation.T
    return (hessian + hessian.T) / 2


def feasible_program(rng, condition=100.0, degenerate=False):
    """If degenerate, many rows and bounds pass through one point, and some rows repeat others."""
    n, m = rng.integers(1, 12), rng.integers(0, 25)
    equalities = rng.integers(0, min(m, n) + 1)
    rows, inside = rng.normal(size=(m, n)), rng.normal(size=n)
    slack, below, above = rng.random(m), rng.random(n), rng.random(n)
    if degenerate:
        rows, inside = np.round(rows), inside * rng.integers(2)
        for row in range(1, m, 3):
            rows[row] = rng.integers(-2, 3, size=2) @ rows[rng.integers(m, size=2)]
        slack, below, above = (v * (rng.random(v.size) < 0.5) for v in (slack, below, above))
    slack[m - equalities :] = 0
    return {
        "hessian": hessian_of(rng, n, condition),
        "gradient": 3 * rng.normal(size=n),
        "rows": rows,
        "limits": rows @ inside + slack,
        "equalities": equalities,
        "lower": np.where(rng.random(n) < 0.7, inside - below, -np.inf),
        "upper": np.where(rng.random(n) < 0.7, inside + above, np.inf),
    }


def assert_optimal(program, tolerance=1e-9):
    status, x, multipliers, of_bounds = solve_qp(**program)
    assert status is Status.SOLVED
    rows, m = program["rows"], len(program["rows"])
    most = program.get("penalties", np.full(m, np.inf))
    least = np.where(np.arange(m) < m - program["equalities"], 0, -most)
    slope = program["hessian"] @ x + program["gradient"] + multipliers @ rows + of_bounds
    size = 1 + np.abs(x).max()
    assert np.abs(slope).max() <= tolerance * (size + np.abs(multipliers).sum())
    assert ((least <= multipliers) & (multipliers <= most)).all()
    excess = rows @ x - program["limits"]
    assert (multipliers == most)[excess > tolerance * size].all()
    assert (multipliers == least)[excess < -tolerance * size].all()
    assert ((program["lower"] <= x) & (x <= program["upper"])).all()
    assert (x == program["lower"])[of_bounds < 0].all()
    assert (x == program["upper"])[of_bounds > 0].all()


@pytest.mark.parametrize("degenerate", [False, True])
@pytest.mark.parametrize("condition", [1, 1e4, 1e10])
def test_feasible_programs_are_solved(condition, degenerate):
    rng = np.random.default_rng(1)
    for _ in range(300):
        assert_optimal(feasible_program(rng, condition, degenerate))


@pytest.mark.parametrize("degenerate", [False, True])
def test_elastic_programs_are_solved_whatever_their_limits(degenerate):
    rng = np.random.default_rng(2)
    for _ in range(300):
        program = feasible_program(rng, 1e4, degenerate)
        m = len(program["rows"])
        program["limits"] -= rng.integers(3, size=m)
        assert_optimal(program | {"penalties": 10.0 ** rng.integers(-2, 5, size=m)})


def test_infeasible_programs_are_those_of_a_linear_solver():
    rng, seen = np.random.default_rng(3), set()
    for trial in range(100):
        program = feasible_program(rng, degenerate=trial % 2)
        rows, limits = program["rows"], program["limits"]
        limits -= 0.3 * rng.random(limits.size)
        split, bounds = len(rows) - program["equalities"], np.c_[program["lower"], program["upper"]]
        parts = rows[:split], limits[:split], rows[split:], limits[split:]
        truth = linprog(np.zeros(len(bounds)), *parts, bounds=bounds)
        status = solve_qp(**program).status
        assert status is (Status.SOLVED if truth.success else Status.INFEASIBLE)
        seen.add(status)
    assert len(seen) == 2


def test_units_do_not_matter():
    rng = np.random.default_rng(4)
    for _ in range(100):
        program = feasible_program(rng)
        of_rows, units = (10.0 ** rng.uniform(-8, 8, size) for size in program["rows"].shape)
        scaled = solve_qp(
            program["hessian"] * np.outer(units, units),
            program["gradient"] * units,
            program["rows"] * np.outer(of_rows, units),
            program["limits"] * of_rows,
            program["equalities"],
            program["lower"] / units,
            program["upper"] / units,
        )
        assert scaled.status is Status.SOLVED
        np.testing.assert_allclose(scaled.x * units, solve_qp(**program).x, atol=1e-9)


def test_without_constraints_it_solves_the_linear_system():
    rng = np.random.default_rng(5)
    hessian, gradient = hessian_of(rng, 40, 1e3), rng.normal(size=40)
    np.testing.assert_allclose(solve_qp(hessian, gradient).x, -np.linalg.solve(hessian, gradient))


def test_bad_programs_are_reported():
    one, row = np.ones(2), np.ones((1, 2))
    assert solve_qp(np.diag([1.0, -1.0]), one).status is Status.NOT_CONVEX
    assert solve_qp(np.eye(2), one * np.nan).status is Status.FAILED
    assert solve_qp(np.eye(2), one, row * np.inf, np.ones(1)).status is Status.FAILED
    assert solve_qp(np.eye(2), one, row, np.array([np.nan])).status is Status.FAILED
    assert solve_qp(np.eye(2), one, 0 * row, -np.ones(1)).status is Status.INFEASIBLE
    assert solve_qp(np.eye(2), one, lower=one, upper=-one).status is Status.INFEASIBLE
    with pytest.raises(ValueError, match="shape"):
        solve_qp(np.eye(3), one)
    with pytest.raises(ValueError, match="equalities"):
        solve_qp(np.eye(2), one, row, np.ones(1), 2)
    with pytest.raises(ValueError, match="penalties"):
        solve_qp(np.eye(2), one, row, np.ones(1), penalties=-np.ones(1))
    with pytest.raises(TypeError):
        solve_qp(np.eye(2), one, row)
