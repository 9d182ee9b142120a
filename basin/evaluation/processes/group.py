"""The workers of one run, and the wait for any of them."""

import contextlib
import selectors
import sys
import time
from multiprocessing.connection import wait

from basin.evaluation.processes.worker import Worker

# Windows waits for 64 handles at most, of which Python keeps some for itself.
_PIPES_IN_ONE_WAIT = 60


class WorkerGroup:
    """The workers of one run.

    Attributes:
        members: A tuple, so that it can be gone through while it is replaced.
    """

    def __init__(self) -> None:
        self.members: tuple[Worker, ...] = ()
        # multiprocessing's wait() builds this anew each time, which costs more than the wait.
        self._selector: selectors.BaseSelector | None = None
        if sys.platform != "win32":
            self._selector = selectors.PollSelector()

    def add(self, worker: Worker) -> None:
        self.members += (worker,)
        if self._selector:
            self._selector.register(worker.connection, selectors.EVENT_READ, worker)

    def remove(self, worker: Worker) -> None:
        self.members = tuple(each for each in self.members if each is not worker)
        if self._selector:
            with contextlib.suppress(KeyError):  # Ctrl-C came between the two steps of add()
                self._selector.unregister(worker.connection)

    def readable(self, seconds: float) -> list[Worker]:
        """The workers that have sent something or died, as soon as there is one."""
        if self._selector:
            return [key.data for key, _ in self._selector.select(seconds)]
        if len(self.members) > _PIPES_IN_ONE_WAIT:
            return self._poll_each(seconds)
        ready = wait([worker.connection for worker in self.members], seconds)
        return [worker for worker in self.members if worker.connection in ready]

    def _poll_each(self, seconds: float) -> list[Worker]:
        deadline = time.monotonic() + seconds
        while True:
            ready = [worker for worker in self.members if worker.has_message()]
            if ready or time.monotonic() >= deadline:
                return ready
            time.sleep(0.001)
