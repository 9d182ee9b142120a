"""How many calls a Dask cluster can make at once, and why it can make none."""

import math
import warnings
from collections.abc import Mapping
from time import monotonic
from typing import Any

#: Seconds without a worker that could take a point, after which the run warns, and then ends.
SECONDS_UNTIL_WARNING, PATIENCE_FOR_A_WORKER = 30.0, 600.0


class Capacity:
    """The threads of a cluster that may take tasks which ask for ``resources``.

    Attributes:
        threads: Their number at the last count.
    """

    def __init__(self, client: Any, resources: Mapping[str, float]) -> None:
        self._client, self._resources = client, resources
        self._stalled_since: float | None = None
        self._has_warned = False
        self.count()

    def count(self) -> None:
        """Ask the scheduler for its workers."""
        # Client.scheduler_info() lists only the first few.
        identity = self._client.sync(self._client.scheduler.identity)
        self._workers = list(identity["workers"].values())
        self._running = [each for each in self._workers if each["status"] == "running"]
        self.threads = sum(map(self._threads_of, self._running))

    def _threads_of(self, worker: Mapping[str, Any]) -> int:
        has = worker["resources"] or {}
        shares = [has.get(name, 0) / need for name, need in self._resources.items() if need]
        return int(min([worker["nthreads"], *shares]))

    def calls_to_offer(self, n_jobs: int) -> int:
        """How many points a search should have out. An adaptive cluster grows only for a queue."""
        threads = self.threads
        # Dask has no public way to ask this.
        if adaptive := getattr(self._client.cluster, "_adaptive", None):
            each = max((worker["nthreads"] for worker in self._workers), default=1)
            most = getattr(adaptive, "maximum", math.inf) * each
            threads = n_jobs if n_jobs > 0 else int(min(max(2 * threads, 2), max(most, threads)))
        return max(min(n_jobs, threads) if n_jobs > 0 else threads + 1 + n_jobs, 1)

    def report_stall(self) -> None:
        """Warn, and in the end raise, while points wait that no worker can take."""
        now = monotonic()
        if self.threads or self._is_at_work():
            self._stalled_since = None
            return
        if self._stalled_since is None:
            self._stalled_since = now
        waited, awaited = now - self._stalled_since, self._awaits_workers()
        if waited > PATIENCE_FOR_A_WORKER and not awaited:
            raise RuntimeError(self._stall_after(PATIENCE_FOR_A_WORKER))
        quiet = PATIENCE_FOR_A_WORKER if awaited else SECONDS_UNTIL_WARNING
        if waited > quiet and not self._has_warned:
            self._has_warned = True
            warnings.warn(self._stall_after(quiet), RuntimeWarning, stacklevel=2)

    def _is_at_work(self) -> bool:
        """Whether a worker is paused only until a call that needs much memory has ended."""
        suitable = filter(self._threads_of, self._workers)
        return any(each["metrics"].get("task_counts", {}).get("executing") for each in suitable)

    def _awaits_workers(self) -> bool:
        """Whether workers have been asked for, which may wait for hours in a batch queue."""
        return len(getattr(self._client.cluster, "plan", ())) > len(self._workers)

    def _stall_after(self, seconds: float) -> str:
        if self._awaits_workers():
            lack, mend = "no usable worker", "some were asked for, and the run goes on waiting"
        elif not self._workers:
            lack, mend = "no worker", "start some"
        elif any(map(self._threads_of, self._workers)):
            lack, mend = "only paused workers", "they are short of memory, so raise memory_limit"
        else:
            lack = f"no worker with the resources {dict(self._resources)}"
            mend = "start some that have them, or ask for less"
        return f"the Dask cluster has had {lack} for {seconds:g} s: {mend}"
