"""Several runs side by side, as one sampler."""

from typing import Any

from basin._typing import Vector
from basin.framework.solver import StoredPoints
from basin.sampling.candidates import Candidates, join
from basin.sampling.run import Run
from basin.sampling.sampler import Sampler


class Concurrent(Sampler):
    """Asks for the batches of all its ``runs`` as one, and routes each value to its run.

    Attributes:
        leader: The run with the lowest median value.
    """

    def __init__(self, runs: list[Run]) -> None:
        self.runs, self.leader = runs, runs[0]
        self.batch: Candidates | None = None

    @property
    def core(self) -> Any:
        return self.leader.core

    def ask(self, solver: Any, count: int | None = None) -> Candidates:
        if len(self.runs) == 1:
            return self.runs[0].ask(solver, count)
        if count is None:
            self.batch = join([run.ask(solver) for run in self.runs])
            return self.batch
        parts = [self._least_asked(solver).ask(solver, 1) for _ in range(count)]
        return join(parts) if parts else self.leader.ask(solver, 0)

    def tell(self, solver: Any, told: Candidates) -> bool:
        if told is self.runs[0].batch:
            return self.runs[0].tell(solver, told)
        ended = False
        if told is self.batch:
            self.batch, first = None, 0
            for run in self.runs:
                assert run.batch is not None
                part, first = run.batch.evaluated_in(told, first), first + len(run.batch)
                ended |= run.tell(solver, part)
            return ended
        for row, origin in enumerate(told.origins):
            if origin is None:
                runs = [max(self.runs, key=lambda run: run.handed_out - len(run.arrived))]
            else:  # its run may have ended
                runs = [run for run in self.runs if run.number == origin.run]
            ended |= any(run.tell(solver, told.take([row])) for run in runs)
        return ended

    def inject(self, solver: Any, candidates: Candidates) -> None:
        self.leader.inject(solver, candidates)

    def centre(self) -> tuple[Vector, float]:
        return self.leader.centre()

    def catch_up(self, solver: Any, stored: StoredPoints, best: Candidates) -> None:
        self.leader.catch_up(solver, stored, best)

    def labelled(self) -> Candidates:
        """A copy of the batch with its ``origins``, so that it can be told in parts."""
        return join([run.labelled() for run in self.runs])

    def _least_asked(self, solver: Any) -> Run:
        def progress(run: Run) -> tuple[bool, int]:
            return run.handed_out >= len(run.draw(solver)), run.handed_out

        return min(self.runs, key=progress)
