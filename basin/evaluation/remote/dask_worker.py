"""What runs on a Dask worker. The state that it shares with the client is on the scheduler."""

import contextlib
import threading
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from basin._typing import Matrix
from basin.evaluation.pool import ABANDONED, Outcome
from basin.evaluation.remote import worker

#: The answer of a call that had begun before, on a worker that has since been lost.
LOST = Outcome("lost")

_stopped_runs: deque[str] = deque(maxlen=100)


def stop(run: str) -> None:
    """Begin no more calls of a run. Dask cancels a task only some time after it is asked to."""
    _stopped_runs.append(run)


@dataclass(frozen=True, eq=False)
class Call:
    """One call of the user's function.

    Attributes:
        key: The name of Dask's task, and of the ``Event`` that is set when the call begins.
        payload: The names of the ``Variable`` objects that hold the run's tasks, in parts.
        alone: Whether no other call may run in the same process meanwhile.
        recorded: Whether a failure would be kept for good.
    """

    key: str
    run: str
    payload: list[str]
    name: str
    points: Matrix
    alone: bool
    recorded: bool

    def make(self) -> Outcome:
        """Make the call, unless it has begun before."""
        from distributed import Event

        if failure := worker.load(self.run, self._fetch_payload):
            return ABANDONED if failure.kind == "missing" else failure
        with turns.taken(self.alone):
            # Dask repeats the task of a lost worker unseen, on worker after worker.
            begun = Event(self.key)
            if begun.is_set():
                return LOST
            begun.set()
            # In this order, the client finds the mark of every call that it was too late to stop.
            if self.run in _stopped_runs:
                begun.clear()
                return ABANDONED
            return worker.call(self.run, None, self.name, self.points, self.recorded)

    def _fetch_payload(self) -> bytes | None:
        from distributed import Variable

        try:
            return b"".join(Variable(name).get(timeout=1) for name in self.payload)
        except TimeoutError:  # the run has ended, and deleted them
            return None


class _Turns:
    """A readers-writer lock, at which a call that must be alone goes first."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._inside: set[int] = set()
        self._wanting_it_alone: list[int] = []

    @contextlib.contextmanager
    def taken(self, alone: bool) -> Iterator[None]:
        ident, queue = threading.get_ident(), self._wanting_it_alone
        try:
            with self._changed:
                if alone:
                    queue.append(ident)
                self._changed.wait_for(
                    lambda: not queue or (queue[0] == ident and not self._inside)
                )
                self._inside.add(ident)
            yield
        finally:
            self.leave()

    def leave(self) -> None:
        """End this thread's turn, if it has one."""
        ident = threading.get_ident()
        with self._changed:
            self._inside.discard(ident)
            if ident in self._wanting_it_alone:
                self._wanting_it_alone.remove(ident)
            self._changed.notify_all()


turns = _Turns()
