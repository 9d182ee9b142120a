"""A result in a notebook, and users' text wherever a result is shown."""

from xml.etree import ElementTree

import numpy as np
import pytest

import basin

HOSTILE = "<img src=x onerror=f()>&\x1b[2J\x9b\u202e\r\n"
SPELT = r"<img src=x onerror=f()>&\x1b[2J\x9b\u202e\r\n"


def rows_of(result):
    page = ElementTree.fromstring(result._repr_html_())
    tags = {"div", "p", "b", "table", "thead", "tbody", "tr", "th", "td"}
    assert {each.tag for each in page.iter()} <= tags
    rows = [[cell.text or "" for cell in row] for row in page.iter("tr")]
    return "".join(page.find("p").itertext()), {row[0]: row[1:] for row in rows}


def test_a_fit_shows_its_parameters_with_their_errors():
    x, y = np.arange(5.0), np.array([0.1, 0.9, 2.2, 2.8, 4.1])
    fit = basin.curve_fit(lambda x, slope, offset: slope * x + offset, x, y)
    outcome, rows = rows_of(fit)
    values, covariance = np.polyfit(x, y, 1, cov=True)
    assert outcome == f"Success: {fit.message}"
    shown = np.array([rows["slope"][:2], rows["offset"][:2]], float)
    np.testing.assert_allclose(shown.T, [values, np.sqrt(np.diag(covariance))], rtol=1e-3)
    assert rows["degrees of freedom"] == ["3"]


def test_a_fit_from_many_starts_shows_its_minima():
    def residuals(p):
        return [p["a"] ** 2 - 1, (p["a"] - 1) / 10, *(p[name] - 1 for name in "bcd")]

    fit = basin.least_squares(residuals, dict.fromkeys("abcd", (-2, 2)), starts=8, seed=1)
    rows = rows_of(fit)[1]
    assert rows["cost"] == ["starts", "a", "b", "c", "d", ""]
    shown = np.array([rows[f"{each.fun:.8g}"][:2] for each in fit.minima], float)
    assert shown[:, 0].sum() == 8
    np.testing.assert_allclose(shown[:, 1], [1, -1], atol=0.05)


def test_a_long_result_is_cut_short():
    info = {"trace": np.arange(1e5), "log": "x" * 10**5}
    result = basin.minimize(lambda x: basin.Outputs(1, info=info), np.ones(70), max_evals=1)
    outcome, rows = rows_of(result)
    assert outcome.startswith("No success: reached the limit")
    assert {"x[59]", "and 10 more"} <= rows.keys()
    assert len(result._repr_html_()) < 10**4
    assert len(repr(result)) < 10**3


def test_names_info_and_messages_stay_text(capsys):
    def ending(value):
        values = iter([value] * 3)

        def function(p):
            for value in values:
                return value
            raise RuntimeError(HOSTILE)

        return function

    outputs = basin.Outputs(1.0, info={HOSTILE: HOSTILE, "list": [HOSTILE]})
    with pytest.raises(RuntimeError) as caught:
        basin.minimize(ending(outputs), {HOSTILE: 1.0}, progress=True)
    result = caught.value.basin_result
    outcome, rows = rows_of(result)
    assert outcome.endswith(SPELT)
    assert rows[SPELT] == [SPELT]
    with pytest.raises(RuntimeError) as caught:
        basin.least_squares(ending([1.0, 2.0]), {HOSTILE: 1.0, "b": 1.0, "c": 1.0})
    fit = basin.least_squares(lambda p: [p[HOSTILE], 1], {HOSTILE: 1.0})
    fit.message = caught.value.basin_result.message
    assert rows_of(fit)[0].endswith(SPELT)
    for text in (repr(result), fit.report(), capsys.readouterr().err):
        assert text.count(SPELT) >= 2
        assert text.replace("\n", "").isprintable()
