"""The warm workers between runs, which end if no run wants them for some time."""

import contextlib
import os
import sys
import threading
from time import monotonic

from basin.evaluation.processes.worker import Worker, retire


class _Reserve:
    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._expiry: dict[Worker, float] = {}
        self._next_look: float | None = None

    def take(self, limits: dict[str, str]) -> Worker | None:
        """The latest worker with these thread limits. Without one, the rest are of no more use."""
        with self._changed:
            for worker in reversed(self._expiry):
                if worker.limits == limits:
                    del self._expiry[worker]
                    return worker
            others, self._expiry = list(self._expiry), {}
        _end(others)
        return None

    def put(self, worker: Worker, seconds: float) -> None:
        with self._changed:
            self._expiry[worker] = expiry = monotonic() + seconds
            if self._next_look is None:
                # No thread can start while Python exits, but then the workers end in any case.
                with contextlib.suppress(RuntimeError):
                    threading.Thread(target=self._expire, name="basin reserve", daemon=True).start()
                    self._next_look = expiry
            elif expiry < self._next_look:
                self._changed.notify()

    def _expire(self) -> None:
        while expired := self._wait_for_expired():
            _end(expired)

    def _wait_for_expired(self) -> list[Worker]:
        """Take out the workers whose time is up, as soon as there is one. Empty if none is left."""
        with self._changed:
            while self._expiry:
                now = monotonic()
                if expired := [worker for worker, end in self._expiry.items() if end <= now]:
                    for worker in expired:
                        del self._expiry[worker]
                    return expired
                self._next_look = min(self._expiry.values())
                self._changed.wait(min(self._next_look - now, threading.TIMEOUT_MAX))
            self._next_look = None
            return []


def _end(workers: list[Worker]) -> None:
    retire(workers)
    for worker in workers:
        worker.disconnect()


_reserve = _Reserve()


def acquire_worker(limits: dict[str, str]) -> Worker:
    """A warm worker with these thread limits, or else a new one."""
    return _reserve.take(limits) or Worker(limits)


def keep_warm(worker: Worker, seconds: float) -> None:
    """Keep a worker that has nothing in hand for a run that begins within ``seconds``."""
    if worker.phase != "starting":
        worker.send("unload")
    worker.warm, worker.shared = True, None
    _reserve.put(worker, seconds)


def _forget_reserve() -> None:
    """A forked child must not use its parent's workers."""
    global _reserve
    _reserve = _Reserve()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_forget_reserve)
