"""The example that sizes a circuit with ngspice, against the circuit's equations in SciPy."""

import functools
import os
import shutil

import numpy as np
import pytest
from scipy import constants, integrate, optimize, special

import basin
from tests.programs import ROOT, run_python

EXAMPLE = ROOT / "examples" / "external_simulator.py"
SOURCE_OHMS, LOAD_OHMS, SATURATION = 10.0, 1000.0, 1e-9
THERMAL = 1.8 * constants.k * 300.15 / constants.e


def diode_current(volts):
    """Shockley's equation with the source's resistance in series, solved for the current."""
    scale = SATURATION * SOURCE_OHMS / THERMAL
    omega = special.wrightomega(np.log(scale) + scale + volts / THERMAL)
    return THERMAL / SOURCE_OHMS * omega - SATURATION


@functools.cache
def cycle(c1, r, c2, *first_volts):
    """The capacitors' voltages and the diode's current over a cycle. Parts are in 100 µF and Ω."""

    def current(t, reservoir):
        return diode_current(12 * np.sin(2 * np.pi * 50 * t) - reservoir)

    def slopes(t, v):
        through = (v[0] - v[1]) / (100 * r)
        return 1e4 * (current(t, v[0]) - through) / c1, 1e4 * (through - v[1] / LOAD_OHMS) / c2

    times = np.linspace(0, 0.02, 2001)
    volts = integrate.odeint(slopes, first_volts, times, rtol=1e-9, hmax=5e-4, tfirst=True)
    return volts, current(times, volts[:, 0])


def best_design():
    """The parts, and the voltages from which a cycle repeats, as one problem."""

    def margins(z):
        out = cycle(*z)[0][:-1, 1]
        return out.mean() - 8, 1 - np.ptp(out) / 0.05

    conditions = [
        {"type": "ineq", "fun": margins},
        {"type": "eq", "fun": lambda z: cycle(*z)[0][-1] - z[3:]},
    ]
    options = {"constraints": conditions, "options": {"eps": 1e-4, "ftol": 1e-5}}
    found = optimize.minimize(lambda z: z[0] + z[2], [2, 2, 2, 10, 8], method="SLSQP", **options)
    assert found.success
    return found.x[:3] * [1e-4, 100, 1e-4], cycle(*found.x)[1].max()


def test_the_example_finds_the_design_that_the_equations_give(tmp_path):
    if shutil.which("ngspice") is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("ngspice is not installed")
    (scratch := tmp_path / "scratch").mkdir()
    printed = run_python(EXAMPLE, cwd=tmp_path, TMPDIR=str(scratch)).stdout
    result = basin.load_run(tmp_path / "supply.db").result
    assert repr(result) in printed
    assert not [*result.failures, *scratch.glob("supply-*")]

    parts, peak = best_design()
    assert result.constraint_violation <= 1e-8
    assert result.fun == pytest.approx(1e6 * (parts[0] + parts[2]), rel=2e-3)
    np.testing.assert_allclose(result.x, parts, rtol=0.02)
    assert result.info == pytest.approx(
        {"volts": 8, "ripple": 0.05, "peak amperes": peak}, rel=0.01
    )


def test_the_example_says_so_if_ngspice_is_missing(tmp_path):
    done = run_python(EXAMPLE, cwd=tmp_path, check=False, PATH=str(tmp_path))
    assert (done.returncode, list(tmp_path.iterdir())) == (1, [])
    assert "needs ngspice" in done.stderr
