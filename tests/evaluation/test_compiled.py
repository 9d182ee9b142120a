import ctypes
import shutil
import subprocess
import sys

import numpy as np
import pytest
from scipy import LowLevelCallable

import basin
from tests.searches import Cost, column, evaluate

POINTS = np.arange(12.0).reshape(4, 3)
SQUARES = (POINTS**2).sum(axis=1)
DOUBLES = ctypes.POINTER(ctypes.c_double)
SOURCE = """
#include <stddef.h>
#include <unistd.h>
double plain(int n, double *x) {
    double sum = 0;
    while (n--) { sum += x[n] * x[n]; x[n] = 0; }
    return sum;
}
double wide(size_t n, double *x) { return plain(n, x); }
double shifted(int n, double *x, void *data) { return plain(n, x) + (data ? *(double *)data : 0); }
double holds_gil(int n, double *x, void *check) { return ((int (*)(void))check)(); }
double meet(int n, double *x, void *data) {
    volatile int *here = data;
    here[(int)x[0]] = 1;
    for (int i = 0; i < 30000 && !(here[0] && here[1]); i++) usleep(1000);
    return here[0] + here[1];
}
"""


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    if sys.platform == "win32" or not shutil.which("cc"):
        pytest.skip("needs a Unix C compiler")
    path = tmp_path_factory.mktemp("compiled") / "objectives.so"
    command = ["cc", "-shared", "-fPIC", "-x", "c", "-", "-o", path]
    subprocess.run(command, input=SOURCE, text=True, check=True)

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
