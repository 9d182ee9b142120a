import ctypes
from pathlib import Path

import numpy as np
import pytest
from scipy import LowLevelCallable

import basin
from tests.compilers import compile_library
from tests.searches import Cost, column, evaluate

POINTS = np.arange(12.0).reshape(4, 3)
SQUARES = (POINTS**2).sum(axis=1)
DOUBLES = ctypes.POINTER(ctypes.c_double)


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    source = Path(__file__).with_name("objectives.c")
    path = compile_library(source, tmp_path_factory.mktemp("compiled"))

    def declare(name, *argtypes):
        function = ctypes.CDLL(str(path))[name]
        function.restype, function.argtypes = ctypes.c_double, argtypes or None
        return function

    return declare


def with_data(library, name, data):
    function = library(name, ctypes.c_int, DOUBLES, ctypes.c_void_p)
    return Cost(LowLevelCallable(function, ctypes.cast(data, ctypes.c_void_p)))


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_each_signature_gives_the_values(library, n_jobs):
    for problem, offset in [
        (library("plain", ctypes.c_int, DOUBLES), 0),
        (library("wide", ctypes.c_size_t, DOUBLES), 0),
        (library("shifted", ctypes.c_int, DOUBLES, ctypes.c_void_p), 0),
        (with_data(library, "shifted", None), 0),
        (with_data(library, "shifted", (ctypes.c_double * 1)(7.0)), 7),
    ]:
        costs = evaluate(problem, POINTS, iterations=2, n_jobs=n_jobs).state.costs
        np.testing.assert_array_equal(costs, SQUARES + offset)


def test_the_gil_is_released(library):
    problem = with_data(library, "holds_gil", ctypes.pythonapi.PyGILState_Check)
    assert evaluate(problem, column(2)).state.costs.tolist() == [0, 0]


def test_two_calls_run_at_once_on_threads(library):
    problem = with_data(library, "meet", (ctypes.c_int * 2)())
    assert evaluate(problem, column(2), n_jobs=2).state.costs.tolist() == [2, 2]


def test_a_numba_cfunc():
    numba = pytest.importorskip("numba")

    @numba.cfunc("float64(intc, CPointer(float64))")
    def squares(n, x):
        total = 0.0
        for i in range(n):
            total += x[i] * x[i]
        return total

    np.testing.assert_array_equal(evaluate(squares, POINTS, n_jobs=2).state.costs, SQUARES)


def test_what_cannot_work_is_refused(library):
    with pytest.raises(TypeError, match=r"double f\(int n, double \*x\).*not 'double \(double\)'"):
        evaluate(library("plain", ctypes.c_double), POINTS)
    with pytest.raises(TypeError, match="set argtypes"):
        evaluate(library("plain"), POINTS)
    with pytest.raises(ValueError, match="null pointer"):
        evaluate(ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int, DOUBLES)(), POINTS)
    function = library("plain", ctypes.c_int, DOUBLES)
    for options in ({"n_jobs": 2, "backend": "processes"}, {"eval_timeout": 1}):
        with pytest.raises(ValueError, match="needs backend='threads'"):
            evaluate(function, POINTS, **options)
    for options in ({"args": (1,)}, {"vectorized": True}):
        with pytest.raises(ValueError, match="one point and returns one number"):
            basin.minimize(function, [1.0], method="lbfgs", **options)


def test_minimize_takes_a_low_level_callable(library):
    function = LowLevelCallable(library("plain", ctypes.c_int, DOUBLES))
    assert basin.minimize(function, [1.0, 2.0], method="lbfgs", target=1e-9, n_jobs=2).success
