"""Figures of a run or a fit, drawn with matplotlib (the ``plot`` extra).

Each function returns a pyplot figure: call its ``savefig``, or ``matplotlib.pyplot.show()``.
"""

from basin.plot.curve import fit
from basin.plot.history import run
from basin.plot.parameters import evaluations, profiles

__all__ = ["evaluations", "fit", "profiles", "run"]
