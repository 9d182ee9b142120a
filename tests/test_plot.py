import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import basin
from tests.helpers import sphere


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def panels(figure):
    """The axes by the first words of their titles. Drawing first brings out any warning."""
    figure.canvas.draw()
    return {axes.get_title().split(",")[0].split(":")[0]: axes for axes in figure.axes}


def drawn(axes):
    return np.column_stack([line.get_ydata() for line in axes.lines])


def decay(t, size, rate):
    return size * np.exp(-rate * t)


def test_a_cma_run_has_four_panels_that_show_its_history():
    result = basin.minimize(sphere, [1, 2, 3], seed=1, history=True)
    axes = panels(basin.plot.run(result, names=["a", "_b", r"$\c$"]))
    history = result.history
    assert list(axes) == ["best value", "step size σ", "axis lengths", "mean"]
    assert_array_equal(axes["mean"].lines[0].get_xdata(), [entry.nfev for entry in history])
    assert_array_equal(drawn(axes["best value"])[:, 0], [entry.fun for entry in history])
    assert_array_equal(drawn(axes["step size σ"])[:, 0], [e.details["sigma"] for e in history])
    assert_array_equal(drawn(axes["mean"]), [entry.details["mean"] for entry in history])
    assert_array_equal(drawn(axes["axis lengths"])[-1], sorted(history[-1].details["axis_lengths"]))
    assert len(axes["mean"].get_legend().texts) == 3


def test_a_checkpoint_gives_the_figure_of_its_run(tmp_path):
    path = tmp_path / "run.db"
    result = basin.minimize(sphere, [1, 2], seed=1, max_iter=20, history=True, checkpoint=path)
    from_file, from_result = panels(basin.plot.run(path)), panels(basin.plot.run(result))
    assert list(from_file) == list(from_result)
    for title, axes in from_file.items():
        assert_array_equal(drawn(axes), drawn(from_result[title]))


@pytest.mark.parametrize("offset", [-5.0, 600.0])
def test_values_that_do_not_head_for_zero_are_drawn_above_the_last(offset):
    result = basin.minimize(
        lambda x: sphere(x) + offset, [1, 2], method="nelder-mead", history=True
    )
    axes = panels(basin.plot.run(result))
    assert list(axes) == ["best value", "best point"]
    assert axes["best value"].get_yscale() == "log"
    assert drawn(axes["best value"])[0, 0] == result.history[0].fun - result.history[-1].fun


@pytest.mark.parametrize("value", [0.0, np.nan, -np.inf])
def test_a_run_without_progress_is_drawn(value):
    result = basin.minimize(lambda x: value, [0.0], seed=1, history=True)
    assert panels(basin.plot.run(result))["best value"].get_yscale() == "linear"


def test_of_many_variables_a_hundred_are_drawn():
    result = basin.minimize(sphere, np.ones(300), covariance="diagonal", max_iter=3, history=True)
    assert len(panels(basin.plot.run(result))["mean"].lines) == 100


@pytest.mark.parametrize("from_file", [False, True])
def test_a_fit_shows_data_curve_and_residuals(from_file, tmp_path):
    t = np.array([3.0, 0, 1, 2, 4])
    y = decay(t, 2, 0.5) + np.array([0.02, -0.01, 0.03, -0.02, 0.01])
    path, sigma = tmp_path / "fit.db", 0.01 * np.eye(5)
    result = basin.curve_fit(decay, t, y, [1, 1], sigma=sigma, checkpoint=path)
    figure = basin.plot.fit(path, decay, t, y, sigma=sigma) if from_file else basin.plot.fit(result)
    top, bottom = figure.axes
    data, curve = top.lines
    assert_array_equal(data.get_xydata(), np.column_stack([t, y]))
    assert_allclose(curve.get_ydata(), decay(np.linspace(0, 4, 500), *result.x))
    assert_allclose(bottom.lines[1].get_ydata(), y - decay(t, *result.x))
    assert_allclose(np.ptp(top.collections[0].get_segments()[0][:, 1]), 0.2)


@pytest.mark.parametrize(
    ("model", "x", "label"),
    [
        (lambda x, a: a * x[0] + x[1], np.arange(8.0).reshape(2, 4), "observation"),
        (lambda x, a: a * x * [1, 2, 1, 2], np.arange(4.0), "x"),
    ],
)
def test_a_model_without_a_curve_is_drawn_at_its_data(model, x, label):
    result = basin.curve_fit(model, x, model(x, 2), [1])
    top, bottom = basin.plot.fit(result).axes
    assert_allclose(top.lines[1].get_ydata(), model(x, 2))
    assert bottom.get_xlabel() == label


def test_each_row_of_the_data_is_a_series():
    def two(x, a):
        return np.array([a * x, a + x])

    x = np.arange(4.0)
    top, _ = basin.plot.fit(basin.curve_fit(two, x, two(x, 2), [1])).axes
    assert_allclose([line.get_ydata()[-1] for line in top.lines], [6, 6, 5, 5])


def test_a_fit_without_data_shows_its_residuals():
    result = basin.least_squares(lambda x: x - np.array([1.0, 3]), [0])
    (axes,) = basin.plot.fit(result).axes
    assert_allclose(axes.lines[1].get_ydata(), [1, -1])


def test_what_cannot_be_drawn_is_refused_with_the_mend(monkeypatch):
    with pytest.raises(ValueError, match="history=True"):
        basin.plot.run(basin.minimize(sphere, [1], max_iter=1))
    with pytest.raises(ValueError, match="not completed an iteration"):
        basin.plot.run(basin.minimize(sphere, [1], max_iter=0, history=True))
    with pytest.raises(TypeError, match="a Result or the path"):
        basin.plot.run(3)
    result = basin.minimize(sphere, [1], max_iter=1, history=True)
    with pytest.raises(ValueError, match="each of the 1 variables"):
        basin.plot.run(result, names=["a", "b"])
    with pytest.raises(ValueError, match="give model, xdata and ydata"):
        basin.plot.fit(result)
    with pytest.raises(TypeError, match="together"):
        basin.plot.fit(result, decay)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"basin.plot needs matplotlib.*pip install \"\.\[plot\]"):
        basin.plot.run(result)


@pytest.mark.parametrize("given", [False, True])
def test_complex_data_with_a_gap_are_two_series(given):
    def model(w, a):
        return a / (1 + 1j * w)

    w = np.arange(6.0)
    z = np.where(w == 2, np.nan, model(w, 3))
    result = basin.curve_fit(model, w, z, {"a": 1}, sigma=0.1, nan_policy="omit")
    figure = basin.plot.fit(result, *(model, w, z) * given)
    figure.canvas.draw()
    real, imaginary = (bars.lines[0].get_ydata() for bars in figure.axes[0].containers)
    assert_allclose(np.array(real, float) + 1j * np.array(imaginary, float), z[w != 2])


def test_dates_are_the_axis():
    days = np.datetime64("2024-03-01") + np.arange(5)
    result = basin.curve_fit(lambda d, a: a * (d - days[0]).astype(float), days, 2 * np.arange(5))
    figure = basin.plot.fit(result)
    figure.canvas.draw()
    assert_array_equal(figure.axes[0].lines[-1].get_xdata(), days)
    assert_allclose(figure.axes[0].lines[-1].get_ydata(), 2 * np.arange(5), atol=1e-9)


T = np.linspace(0, 4, 12)
Y = decay(T, 2, 0.5) + 0.1 * np.sin(30 * T)


def test_a_fit_shows_its_band():
    result = basin.curve_fit(decay, T, Y)
    (band,) = basin.plot.fit(result, level=0.9).axes[0].collections
    limits = basin.confidence_band(result, np.linspace(0, 4, 500), 0.9)
    assert_array_equal(np.unique(band.get_paths()[0].vertices[:, 1]), np.unique(limits))
    assert band.get_label() == "90% confidence band"
    assert not basin.plot.fit(result, level=None).axes[0].collections


def test_profiles_are_drawn_from_the_fits_of_the_intervals():
    calls = []

    def model(t, size, rate, base):
        calls.append(0)
        return decay(t, size, rate) + base

    p0 = {"size": 1, "rate": basin.Parameter(1, log=True), "base": basin.Parameter(0, fixed=True)}
    result = basin.curve_fit(model, T, Y, p0)
    intervals, paid = basin.confidence_intervals(result), len(calls)
    figure = basin.plot.profiles(result, names=[r"$\a$", "_b\n", "c"])
    figure.canvas.draw()
    assert len(calls) == paid
    assert [axes.get_xscale() for axes in figure.axes] == ["linear", "log"]
    assert [axes.get_xlabel() for axes in figure.axes] == [r"\$\a\$", r"_b\n"]
    for axes, limits in zip(figure.axes, intervals, strict=False):
        threshold = axes.lines[-1].get_ydata()[0]
        assert_allclose(np.interp(limits, *axes.lines[0].get_data()), threshold, rtol=0.02)
    basin.plot.profiles(result, 0.5)
    assert len(calls) > paid


def test_the_evaluations_of_a_checkpoint_are_drawn_against_each_variable(tmp_path):
    def cost(p):
        return 1 + np.log(p["$k_"]) ** 2 + p["b"] ** 2 if p["b"] < 1 else np.nan

    space = {"$k_": basin.Parameter(None, 1e-3, 1e3, log=True), "b": (-2, 2), "held": (1, 1)}
    result = basin.minimize(cost, space, seed=1, max_evals=60, checkpoint=tmp_path / "run.db")
    run, figure = basin.load_run(tmp_path / "run.db"), basin.plot.evaluations(tmp_path / "run.db")
    figure.canvas.draw()
    first, second, _ = figure.axes
    finite = np.isfinite(run.costs)
    assert (first.get_xscale(), second.get_xscale()) == ("log", "linear")
    assert_array_equal(
        second.collections[0].get_offsets(), np.c_[run.points[:, 1], run.costs][finite]
    )
    assert_array_equal(second.lines[0].get_xydata(), [[result.x[1], result.fun]])
    assert_array_equal(second.lines[1].get_xdata(), run.points[~finite, 1])
    with pytest.raises(TypeError, match="path of a checkpoint"):
        basin.plot.evaluations(result)
