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
        with _turns.taken(self.alone):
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
        self._entrance = threading.Lock()
        self._left = threading.Condition()
        self._inside: set[int] = set()

    @contextlib.contextmanager
    def taken(self, alone: bool) -> Iterator[None]:
        ident = threading.get_ident()
        with contextlib.ExitStack() as held:
            held.enter_context(self._entrance)
            try:
                with self._left:
                    self._left.wait_for(lambda: not (alone and self._inside))
                    self._inside.add(ident)
                if not alone:
                    held.close()
                yield
            finally:
                with self._left:
                    self._inside.discard(ident)
                    self._left.notify_all()


_turns = _Turns()
