"""Gives Python under Wine the clock of Windows, which ticks 64 times a second.

On Windows, Dask reads the clock until it has seen the same time five times. Wine's is too fine.
"""

import math
import time


class _CoarseClock:
    """An object, since a function would become a method of the classes that keep ``time.time``."""

    _fine = time.time

    def __call__(self) -> float:
        return math.floor(64 * self._fine()) / 64


time.time = _CoarseClock()
