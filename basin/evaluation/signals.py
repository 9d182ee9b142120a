"""Keeps the signals that end a batch job from being recorded as the failures of points.

A scheduler signals a job's processes one after another, often the youngest first. For a moment a
worker may see its program fail, or the caller its worker die, before its own signal comes. A
checkpoint would keep that failure for good, so the news of it is held back a little.
"""

import signal
import sys
import threading
import time
from typing import Any

import numpy as np

from basin.evaluation.outputs import CheckedOutputs

if sys.platform != "win32":
    import resource

#: Seconds within which a signal to a whole job is taken to have reached each of its processes.
SIGNAL_DELAY = 0.25

#: The signals with which a scheduler or a person ends a job, or warns of its end.
FROM_OUTSIDE = frozenset(
    signal.Signals[name]
    for name in ("SIGTERM", "SIGINT", "SIGHUP", "SIGUSR1", "SIGUSR2")
    if name in signal.Signals.__members__
)

_seen = threading.local()


def wait_for_signal() -> None:
    """Give a signal that may be on its way the time to end this process."""
    time.sleep(SIGNAL_DELAY)


def hold_back_failure(result: Any) -> None:
    """Wait if a call ran a program, and its ``result`` is an exception or is not finite."""
    if _a_program_has_ended() and _is_failure(result):
        wait_for_signal()


def _is_failure(result: Any) -> bool:
    if isinstance(result, CheckedOutputs):
        result = result.value, result.nonpositive, result.zero
    if isinstance(result, tuple | list):
        return any(map(_is_failure, result))
    if isinstance(result, float | np.ndarray):
        return not np.isfinite(result).all()
    return isinstance(result, Exception)


def _a_program_has_ended() -> bool:
    """Whether this process has waited for a child since this thread last asked."""
    if sys.platform == "win32":
        return False
    # Every program causes page faults, however short it is.
    before = getattr(_seen, "faults", 0)
    _seen.faults = resource.getrusage(resource.RUSAGE_CHILDREN).ru_minflt
    return _seen.faults != before
