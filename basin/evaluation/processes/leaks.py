"""Tells when a worker's memory has grown so much that a new process should take its place."""

import gc
from time import monotonic

from basin._system.memory import memory_in_use

#: The growth in bytes at which a worker is replaced. It is the same as in joblib's loky.
MAX_GROWTH = 300_000_000
# A look takes some 20 µs, which a quick objective would feel after every call.
_SECONDS_BETWEEN_LOOKS = 0.01


class LeakCheck:
    """Compares the memory with what it was at the first look, by when caches have been filled."""

    def __init__(self) -> None:
        self._baseline: int | None = None
        self._next_look = 0.0

    def has_leaked(self) -> bool:
        now = monotonic()
        if now < self._next_look:
            return False
        self._next_look = now + _SECONDS_BETWEEN_LOOKS
        if self._baseline is None:
            self._baseline = memory_in_use()
        elif memory_in_use() > self._baseline + MAX_GROWTH:
            gc.collect()
            return memory_in_use() > self._baseline + MAX_GROWTH
        return False
