"""Writes a run's file."""

import contextlib
import json
import os
import sqlite3
from collections.abc import Iterator, Mapping
from pathlib import Path
from time import perf_counter, sleep
from typing import Any

from basin._core.runtime.checksum import checksum
from basin._system.mounts import is_on_network
from basin.checkpoint.file import APPLICATION_ID, FORMAT_VERSION, TABLES, Row
from basin.checkpoint.locks import LogGuard
from basin.checkpoint.locks import locked as locked

#: The share of a run's time that each kind of periodic work may take.
_SHARE = 0.005
#: Seconds for which a reader may keep the writer waiting, as one can without a write-ahead log.
_PATIENCE_FOR_A_READER = 600.0
#: Pages in the log at which SQLite moves it into the file. That waits for the disk twice, which at
#: SQLite's own 1,000 takes as long as writing the rows.
_MOST_PAGES_IN_THE_LOG = 4000
_INSERT = {
    table: f"INSERT OR REPLACE INTO {table} VALUES ({'?, ' * len(columns.split(','))}?)"
    for table, columns in TABLES.items()
}


class Throttle:
    """Spaces out periodic work, so that it slows the run by at most 0.5%."""

    def __init__(self) -> None:
        self._next = perf_counter() + 0.5

    @property
    def is_due(self) -> bool:
        return perf_counter() >= self._next

    def __enter__(self) -> None:
        self._began = perf_counter()

    def __exit__(self, *exception: object) -> None:
        self._next = self._began + (perf_counter() - self._began) / _SHARE


class Writer:
    """Adds rows to a checkpoint. Each is safe from the death of the process once it is written.

    Attributes:
        error: What stopped the writing, after which nothing more is written. It is kept for the
            run to raise once it has taken note of the values in hand.
        has_log: Whether the disk is a local one, and so the file has a write-ahead log.
        pid: The only process that may write.
    """

    def __init__(self, path: Path, settings: Mapping[str, Any] | None) -> None:
        """Open the file, and make its tables if ``settings`` for a new run are given."""
        self.error: sqlite3.Error | OverflowError | None = None
        self._syncing = Throttle()
        self.pid = os.getpid()
        self._guard: LogGuard | None = None
        self._database = sqlite3.connect(
            path, timeout=0.25, isolation_level=None, check_same_thread=False
        )
        self._execute("PRAGMA trusted_schema = OFF")
        # On macOS, a plain fsync leaves the data in the drive's cache.
        self._execute("PRAGMA fullfsync = ON")
        self._execute(f"PRAGMA wal_autocheckpoint = {_MOST_PAGES_IN_THE_LOG}")
        # A commit to the write-ahead log does not wait for the disk, yet a power cut cannot damage
        # the file. But the log's index is shared memory, which machines cannot share.
        self.has_log = not is_on_network(path)
        for statement in _switch_to("WAL") if self.has_log else _ROLLBACK_JOURNAL:
            self._execute(statement)
        if settings is not None:
            self._create(settings)
        if self.has_log:
            self._execute("PRAGMA user_version")  # the first read opens the log
            self._guard = LogGuard(path)

    def _create(self, settings: Mapping[str, Any]) -> None:
        with self.together():
            self._execute(f"PRAGMA application_id = {APPLICATION_ID}")
            self._execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            for name, columns in TABLES.items():
                self._execute(f"CREATE TABLE {name} ({columns}, crc INTEGER)")
            for name, value in settings.items():
                self.put("settings", name, json.dumps(value))

    def _execute(self, statement: str, rows: list[Row] | None = None) -> None:
        deadline = None
        while self.error is None and self.pid == os.getpid():
            try:
                if rows is None:
                    self._database.execute(statement)
                else:
                    self._database.executemany(statement, rows)
                return
            except (sqlite3.Error, OverflowError) as error:
                # The wait is here and not in SQLite, where Ctrl-C could not end it.
                deadline = deadline or perf_counter() + _PATIENCE_FOR_A_READER
                busy = getattr(error, "sqlite_errorname", "") == "SQLITE_BUSY"
                if not busy or perf_counter() > deadline:
                    self.error = error
                else:
                    sleep(0.01)

    def fits(self, size: int) -> bool:
        """Whether SQLite can hold a row of ``size`` bytes."""
        return size + 1000 < self._database.getlimit(sqlite3.SQLITE_LIMIT_LENGTH)

    def put(self, table: str, *row: Any) -> None:
        """Write a row, in place of any with the same key."""
        self.put_all(table, [row])

    def put_all(self, table: str, rows: list[Row]) -> None:
        """Write all of some rows or none. A commit costs several times as much as a row."""
        is_atomic = len(rows) < 2 or self._database.in_transaction
        with contextlib.nullcontext() if is_atomic else self.together():
            self._execute(_INSERT[table], [(*row, checksum(row)) for row in rows])

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Write all of some rows or none."""
        try:
            self._execute("BEGIN")
            yield
            self._execute("COMMIT")
        finally:
            if self._database.in_transaction:
                with contextlib.suppress(sqlite3.Error):
                    self._database.rollback()

    def sync_if_due(self) -> None:
        """Move the log into the file and onto the disk, where it survives a power cut too."""
        if self._syncing.is_due:
            with self._syncing:
                self._execute("PRAGMA wal_checkpoint(PASSIVE)")

    def close(self) -> None:
        """Leave a single file, unless the disk is full or somebody is reading it."""
        if self.pid != os.getpid():
            return  # a forked child is unwinding through its parent's run
        with contextlib.ExitStack() as steps, contextlib.suppress(sqlite3.Error):
            if self._guard is not None:
                steps.callback(self._guard.close)
            steps.callback(self._database.close)
            if self._guard is not None:
                self._database.execute("PRAGMA busy_timeout = 0")
                self._database.execute("PRAGMA wal_checkpoint(PASSIVE)")
                self._guard.unlock()
                for statement in _switch_to("DELETE"):
                    self._database.execute(statement)


# This also moves the log of a run that was killed on another disk into the file.
_ROLLBACK_JOURNAL = ("PRAGMA synchronous = FULL", "PRAGMA journal_mode = DELETE")


def _switch_to(mode: str) -> tuple[str, ...]:
    """The switch changes a few bytes of the header, either version of which is sound."""
    return (
        "PRAGMA synchronous = OFF",
        f"PRAGMA journal_mode = {mode}",
        "PRAGMA synchronous = NORMAL",
    )
