"""Size a circuit with ngspice, and lose nothing if the simulator hangs or the run is killed.

A diode and a reservoir capacitor rectify 12 V at 50 Hz, and a resistor and a second capacitor
smooth the result for a load of 1 kΩ. Which parts need the least capacitance, if the load must get
8 V with at most 50 mV of ripple? One simulation gives both constraints and the diode's current.

The run is recorded in ``supply.db``. Interrupt this script and start it again: it goes on where it
was. ``python -m basin show supply.db`` says how it stands. Delete the file to begin afresh.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import basin

LEAST_VOLTS, MOST_RIPPLE = 8.0, 0.05

# The capacitors start near their final voltages, and have settled by the last cycle.
NETLIST = """\
half-wave supply
V1 mains 0 SIN(0 12 50)
Rs mains anode 10
D1 anode reservoir rectifier
C1 reservoir 0 {C1!r} IC=10
R1 reservoir out {R!r}
C2 out 0 {C2!r} IC=8
Rload out 0 1k
.model rectifier D(IS=1e-9 N=1.8)
.options reltol=1e-5
.tran 200u 0.5 0.48 200u UIC
.meas tran volts AVG v(out) FROM=0.48 TO=0.5
.meas tran ripple PP v(out) FROM=0.48 TO=0.5
.meas tran source MIN i(V1) FROM=0.48 TO=0.5
.end
"""


def simulate(parts: dict[str, float]) -> dict[str, float]:
    """The measurements of one run of ngspice, in a folder of its own. A time-out leaves that."""
    with tempfile.TemporaryDirectory(prefix="supply-") as folder:
        Path(folder, "supply.cir").write_text(NETLIST.format(**parts))
        command = ["ngspice", "--batch", "--no-spiceinit", "supply.cir"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    measured = dict(re.findall(r"^(volts|ripple|source) += +(\S+)", done.stdout, re.MULTILINE))
    if done.returncode or len(measured) < 3:
        raise RuntimeError(f"ngspice failed: {done.stderr.strip()}")
    return {name: float(text) for name, text in measured.items()}


def microfarads(parts: dict[str, float]) -> basin.Outputs:
    """The capacitance, with constraints that are scaled to be about 1."""
    measured = simulate(parts)
    volts, ripple = measured["volts"], measured["ripple"]
    return basin.Outputs(
        1e6 * (parts["C1"] + parts["C2"]),
        nonpositive=[1 - volts / LEAST_VOLTS, ripple / MOST_RIPPLE - 1],
        info={"volts": volts, "ripple": ripple, "peak amperes": -measured["source"]},
    )


if __name__ == "__main__":
    if shutil.which("ngspice") is None:
        sys.exit("This example needs ngspice. On Debian or Ubuntu: sudo apt-get install ngspice")
    result = basin.minimize(
        microfarads,
        {
            "C1": basin.Parameter(470e-6, 10e-6, 1e-3, log=True),
            "R": basin.Parameter(100, 10, 1000, log=True),
            "C2": basin.Parameter(470e-6, 10e-6, 1e-3, log=True),
        },
        method="sqp",
        max_evals=300,
        n_jobs=2,
        eval_timeout=60,  # also ends the program that the evaluation started
        on_error="reject",
        checkpoint="supply.db",
        progress=True,
    )
    print(result)
