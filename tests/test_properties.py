"""Whatever it is given, everything public answers, or refuses with a TypeError or ValueError."""

import contextlib
import enum
import functools
import inspect
import linecache
import math
import pickle
import traceback

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

import basin
from basin import testfunctions
from basin.api.methods.table import methods_that_honour
from basin.compat import fastcma, pagmo
from basin.framework.space.box import Box
from tests.helpers import assert_same_run, sphere
from tests.programs import PACKAGE

# At the very ends of float64's range NumPy may warn of an overflow, which is no crash.
pytestmark = pytest.mark.filterwarnings("ignore:.* encountered in :RuntimeWarning")

METHODS = sorted({*methods_that_honour("bounds"), *methods_that_honour("jac")})
FITS = ["lm", "trf", "gauss-newton", "dfo"]
EXTREMES = [0.0, -0.0, 5e-324, 1e-200, 1e200, 1.7e308, -1.7e308, math.inf, -math.inf, math.nan]

LAYOUTS = {
    "list": lambda a: a.tolist(),
    "reversed": lambda a: np.flip(np.flip(a).copy()) if a.ndim else a,
    "strided": lambda a: np.stack([a, a], axis=-1)[..., 0],
    "fortran": lambda a: np.array(a, order="F"),
    "read-only": lambda a: np.broadcast_to(a, a.shape),
    "swapped": lambda a: a.astype(a.dtype.newbyteorder()),
    "unaligned": lambda a: np.frombuffer(b"." + a.tobytes(), a.dtype, offset=1).reshape(a.shape),
}

layouts = st.sampled_from(list(LAYOUTS.values()))
numbers = st.floats(-10, 10) | st.sampled_from(EXTREMES)
shapes = hnp.array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=3)
dtypes = st.sampled_from(["?", "u1", "i8", "f2", "f4", "f8", "g", "c16", "U2", "M8[s]"])


def laid_out(arrays):
    return st.builds(lambda layout, array: layout(array), layouts, arrays)


def floats(*shape):
    """Arrays of the right shape, with any values and any layout."""
    return laid_out(hnp.arrays("f8", shape, elements=numbers, fill=st.nothing()))


junk = st.one_of(
    numbers,
    st.sampled_from([None, True, -1, 0, 3, 2**70, 1j, "", "x", b"x", {}, [[1], [2, 3]]]),
    laid_out(hnp.arrays(dtypes.filter(lambda code: code != "g"), shapes)),
    hnp.arrays("f8", shapes, elements=numbers).map(lambda a: a.astype("g")),
    hnp.arrays("f8", shapes, elements=numbers).map(lambda a: a.astype(object)),
    hnp.arrays("f8", shapes, elements=numbers).map(lambda a: np.ma.masked_less(a, 0)),
)


def is_refusal(error):
    """Whether a ``raise`` in basin made this error, and not NumPy, Python or a failed operation."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    path = PACKAGE.parent / frame.filename  # Cython's are relative
    line = linecache.getline(str(path), frame.lineno)
    return path.is_relative_to(PACKAGE) and line.lstrip().startswith("raise ")


@contextlib.contextmanager
def refusals():
    """Let basin's own refusals pass."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if not is_refusal(error):
            raise


def test_only_basins_own_errors_count_as_refusals():
    with refusals():
        basin.minimize(sphere, [])
    with pytest.raises(ValueError, match="broadcast"), refusals():
        basin.minimize(lambda x: x + np.ones(3), [1, 2])
    with pytest.raises(TypeError, match="ufunc"), refusals():
        Box(0, 1, 2).clip("x")


def script(answers):
    """A function that gives these answers in turn, whatever it is asked."""
    turns = iter(answers * 10_000)
    return lambda *arguments: next(turns)


def settings_for(method):
    """What a method needs beyond a function and a start."""
    options = {"method": method, "max_evals": 60, "max_iter": 60}
    if method in ("augmented-lagrangian", "barrier"):
        options["constraints"] = {"type": "ineq", "fun": lambda x: 100 - x[0]}
    return options


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_layout_of_an_array_does_not_change_the_run(method, layout):
    def run(change):
        options = settings_for(method) | {"seed": 1}
        if method in methods_that_honour("bounds"):
            options["bounds"] = change(np.array([[-4.0, 5], [-6, 7]]))
        if method in methods_that_honour("jac"):
            options["jac"] = lambda x: change(2 * x)
        return basin.minimize(
            lambda x: change(np.array([sphere(x)])), change(np.array([1.0, 2])), **options
        )

    assert_same_run(run(LAYOUTS[layout]), run(np.copy))


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=30)
@given(x0=floats(2), bounds=st.none() | floats(2, 2), sigma=st.none() | floats(2))
def test_any_start_bounds_and_steps(method, x0, bounds, sigma):
    options = settings_for(method) | {"seed": 1}
    lower, upper = np.full(2, -math.inf), np.full(2, math.inf)
    if bounds is not None and method in methods_that_honour("bounds"):
        options["bounds"] = np.sort(bounds)
        lower, upper = options["bounds"].T
        x0 = np.clip(x0, lower, upper)
    if sigma is not None and method in methods_that_honour("sigma"):
        options["sigma"] = np.abs(sigma)
    calls = []

    def fun(x):
        calls.append(x)
        return sphere(x)

    try:
        result = basin.minimize(fun, x0, **options)
    except (TypeError, ValueError) as error:
        assert is_refusal(error)
        assert not calls
    else:
        assert result.nfev == len(calls) <= 60
        unbounded = np.isinf(lower) & np.isinf(upper)
        assert all(((lower <= x) & (x <= upper) | unbounded).all() for x in calls)


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=30)
@given(
    values=st.lists(numbers, min_size=1, max_size=7),
    gradients=st.none() | st.lists(floats(2), min_size=1, max_size=3),
)
def test_any_values_and_gradients(method, values, gradients):
    options = settings_for(method) | {"seed": 1}
    if gradients and method in methods_that_honour("jac"):
        options["jac"] = script(gradients)
    result = basin.minimize(script(values), [1, 2], **options)
    assert result.fun in values or math.isnan(result.fun)
    assert not result.success or math.isfinite(result.fun)
    assert pickle.loads(pickle.dumps(result)).nfev == result.nfev <= 60


@pytest.mark.parametrize("method", FITS)
@settings(max_examples=40)
@given(
    residuals=st.lists(floats(3), min_size=1, max_size=4),
    jacobians=st.none() | st.lists(floats(3, 2), min_size=1, max_size=2),
)
def test_any_residuals_and_jacobians(method, residuals, jacobians):
    jac = None if method == "dfo" else jacobians and script(jacobians)
    result = basin.least_squares(script(residuals), [1, 2], jac=jac, method=method, max_evals=40)
    assert result.nfev <= 40
    assert not result.success or math.isfinite(result.fun)


@settings(max_examples=60)
@given(x=floats(3), y=floats(3), sigma=st.none() | floats(3) | floats(3, 3))
def test_any_data_to_fit(x, y, sigma):
    with refusals():
        result = basin.curve_fit(lambda x, a, b: a + b * x, x, y, [1, 1], sigma=sigma, max_evals=40)
        assert result.nfev <= 40
        assert not result.success or np.isfinite(result.x).all()


@settings(max_examples=60)
@given(
    options=st.sampled_from(
        [{}, {"covariance": "diagonal"}, {"decomposition": "jacobi"}, {"decomposition": "lapack"}]
    ),
    rounds=st.lists(st.tuples(st.none() | floats(6, 2), floats(6)), max_size=5),
)
def test_ask_and_tell_stays_finite_whatever_it_is_told(options, rounds):
    es = basin.AskTell([1, 2], 0.5, seed=1, **options)
    for points, values in rounds:
        asked = es.ask()
        with refusals():
            es.tell(asked if points is None else points, values)
    assert np.isfinite(es.ask()).all()


@pytest.mark.parametrize("function", testfunctions.ALL.values(), ids=testfunctions.ALL)
@settings(max_examples=10)
@given(x=junk | floats(4) | floats(3, 2))
def test_a_test_function_of_anything(function, x):
    with refusals():
        values = function(x)
        assert np.shape(values) == np.shape(x)[:-1]


def line(x, slope):
    """A model that takes any ``xdata``, since basin passes on what is no array of numbers."""
    return slope * np.arange(1.0, 3)


@functools.cache
def sound_calls():
    """For each front door, the arguments of a sound call."""
    fit = basin.curve_fit(line, [1, 2], [2, 4], [1], history=True)
    small = {"max_evals": 12, "seed": 1}
    objective = {"objective_fct": lambda x, *args: x[0], "xstart": [1, 2], "sigma": 1, "seed": 1}
    return {
        basin.minimize: {"fun": lambda x, *args: x[0], "x0": [1, 2], **small},
        basin.least_squares: {"residual": lambda x, *args: x, "x0": [1, 2], **small},
        basin.curve_fit: {"model": line, "xdata": [1, 2], "ydata": [2, 4], "p0": [1], **small},
        basin.AskTell: {"x0": [1, 2]},
        basin.AskTell([1, 2], seed=1).ask: {},
        basin.AskTell([1, 2], seed=1).tell: {"X": [1, 2], "values": 3},
        basin.AskTell([1, 2], seed=1).inject: {"x": [1, 2]},
        basin.check_derivatives: {
            "fun": lambda x, *args: x[0],
            "jac": lambda x, *args: np.eye(len(x))[0],
            "x": [1, 2],
        },
        basin.scipy_method: {"name": "cma-es"},
        basin.load_run: {"path": "no such file"},
        basin.confidence_intervals: {"fit": fit},
        basin.confidence_band: {"fit": fit, "xdata": [1, 2]},
        basin.plot.run: {"source": fit},
        basin.plot.fit: {"source": fit, "model": line, "xdata": [1, 2], "ydata": [2, 4]},
        fastcma.fmin: objective | {"maxfevals": 12},
        fastcma.fmin_constrained: objective | {"maxfevals": 12, "constraints": {}},
        fastcma.fmin_restart: objective | {"max_total_fevals": 12},
        fastcma.CMAES: {"xstart": [1, 2], "sigma": 1},
        pagmo.cmaes: {},
    }


# These would rightly start workers, write files, or run for a long time.
LEFT_ALONE = {"n_jobs", "checkpoint", "eval_timeout", "max_evals", "maxfevals", "max_total_fevals"}


def parameters_of(function):
    kinds = (inspect.Parameter.VAR_KEYWORD, inspect.Parameter.VAR_POSITIONAL)
    return [p for p in inspect.signature(function).parameters.values() if p.kind not in kinds]


@pytest.mark.parametrize("function", sound_calls(), ids=lambda function: function.__qualname__)
@settings(max_examples=50)
@given(data=st.data())
def test_one_bad_argument_of_a_front_door(function, data):
    arguments = sound_calls()[function]
    names = [p.name for p in parameters_of(function) if p.name not in LEFT_ALONE]
    name, value = data.draw(st.sampled_from(names)), data.draw(junk)
    with refusals(), contextlib.suppress(FileNotFoundError):
        function(**arguments | {name: value})
    plt.close("all")


parameters = st.fixed_dictionaries(
    {},
    optional=dict.fromkeys(("start", "lower", "upper", "sigma"), numbers | st.integers(-2, 9))
    | dict.fromkeys(("log", "integer", "fixed"), st.booleans()),
)


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=40)
@given(fields=parameters, start=st.sampled_from([1, 1e-200, 1e200]))
def test_any_named_parameter(method, fields, start):
    calls, options = [], {"method": method, "seed": 1, "max_evals": 60}
    try:
        a = basin.Parameter(**{"start": start} | fields)
        basin.minimize(
            lambda p: calls.append(p["a"]) or p["b"] - p["a"], {"a": a, "b": 1}, **options
        )
    except (TypeError, ValueError) as error:
        assert is_refusal(error)
        assert not calls
    for value in calls:
        assert type(value) is (int if a.integer else float)
        assert fields.get("lower", value) <= value <= fields.get("upper", value)
        assert value > 0 or not a.log
        assert value == a.start or not a.fixed


def test_more_points_than_memory_holds_are_refused_at_once():
    with pytest.raises(ValueError, match=r"count=\d+ needs .* ask for fewer"):
        basin.AskTell([1, 2]).ask(2**70)


def constructible(name):
    value = getattr(basin, name)
    is_enum_or_protocol = isinstance(value, enum.EnumType) or getattr(value, "_is_protocol", False)
    return inspect.isclass(value) and not (is_enum_or_protocol or inspect.isabstract(value))


@pytest.mark.parametrize("name", list(filter(constructible, basin.__all__)))
@settings(max_examples=25)
@given(data=st.data())
def test_any_arguments_of_a_public_class(name, data):
    kind = getattr(basin, name)
    parameters = parameters_of(kind)
    chosen = data.draw(st.sampled_from([None, *parameters]))
    sound = st.sampled_from([1, [1.0, 2.0]])
    arguments = {
        p.name: data.draw(junk if p is chosen else sound)
        for p in parameters
        if p is chosen or p.default is p.empty
    }
    with refusals():
        kind(**arguments)
