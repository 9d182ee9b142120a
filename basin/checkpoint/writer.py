"""Writes a run's file, and keeps other runs from doing so."""

import contextlib
import json
import sqlite3
from collections.abc import Iterator, Mapping
from pathlib import Path
from time import perf_counter
from typing import Any

from basin.checkpoint.file import APPLICATION_ID, FORMAT_VERSION, TABLES, checksum

#: The share of a run's time that each kind of periodic work may take.
_SHARE = 0.005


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


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the lock of a checkpoint, which the system takes back if this process dies.

    It is SQLite's lock on an empty file beside the checkpoint, which itself stays open to readers.
    """
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the checkpoint {path} cannot be made: create its directory")
    lock = path.with_name(f"{path.name}-lock")
    with contextlib.ExitStack() as held:
        try:
            database = held.enter_context(contextlib.closing(_connect(lock)))
            database.execute("PRAGMA journal_mode = OFF")
            database.execute("BEGIN EXCLUSIVE")
            # Its last holder may have removed it since it was opened.
            in_use = not lock.exists()
        except sqlite3.Error as error:
            in_use = error.sqlite_errorname.startswith(("SQLITE_BUSY", "SQLITE_READONLY_DBMOVED"))
            if not in_use:
                raise OSError(f"the checkpoint {path} cannot be written: {error}") from error
        if in_use:
            raise ValueError(f"{path} is in use by a live run: end that, or choose another path")
        try:
            yield
        finally:
            with contextlib.suppress(OSError):  # Windows does not remove an open file
                lock.unlink()


def _connect(lock: Path) -> sqlite3.Connection:
    return sqlite3.connect(lock, timeout=0, check_same_thread=False)


class Writer:
    """Adds rows to a checkpoint. Each is safe from the death of the process once it is written.

    Attributes:
        error: What stopped the writing, after which nothing more is written. It is kept for the
            run to raise once it has taken note of the values in hand.
    """

    def __init__(self, path: Path, settings: Mapping[str, Any] | None) -> None:
        """Open the file, and make its tables if ``settings`` for a new run are given."""
        self.error: sqlite3.Error | OverflowError | None = None
        self._syncing = Throttle()
        self._database = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
        self._execute("PRAGMA trusted_schema = OFF")
        # A commit to the write-ahead log does not wait for the disk, yet a power cut cannot
        # damage the file.
        for statement in _switch_to("WAL"):
            self._execute(statement)
        if settings is not None:
            self._create(settings)

    def _create(self, settings: Mapping[str, Any]) -> None:
        with self.together():
            self._execute(f"PRAGMA application_id = {APPLICATION_ID}")
            self._execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            for name, columns in TABLES.items():
                self._execute(f"CREATE TABLE {name} ({columns}, crc INTEGER)")
            for name, value in settings.items():
                self.put("settings", name, json.dumps(value))

    def _execute(self, statement: str, *values: Any) -> None:
        if self.error is None:
            try:
                self._database.execute(statement, values)
            except (sqlite3.Error, OverflowError) as error:
                self.error = error

    def fits(self, size: int) -> bool:
        """Whether SQLite can hold a row of ``size`` bytes."""
        return size + 1000 < self._database.getlimit(sqlite3.SQLITE_LIMIT_LENGTH)

    def put(self, table: str, *row: Any) -> None:
        """Write a row, in place of any with the same key."""
        places = "?, " * len(row)
        self._execute(f"INSERT OR REPLACE INTO {table} VALUES ({places}?)", *row, checksum(row))

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Write all of some rows or none."""
        self._execute("BEGIN")
        try:
            yield
            self._execute("COMMIT")
        finally:
            with contextlib.suppress(sqlite3.Error):
                self._database.rollback()

    def sync_if_due(self) -> None:
        """Move the log into the file and onto the disk, where it survives a power cut too."""
        if self._syncing.is_due:
            with self._syncing:
                self._execute("PRAGMA wal_checkpoint(PASSIVE)")

    def close(self) -> None:
        """Leave a single file, unless the disk is full or somebody is reading it."""
        with contextlib.closing(self._database), contextlib.suppress(sqlite3.Error):
            self._database.execute("PRAGMA busy_timeout = 0")
            self._database.execute("PRAGMA wal_checkpoint(PASSIVE)")
            for statement in _switch_to("DELETE"):
                self._database.execute(statement)


def _switch_to(mode: str) -> tuple[str, ...]:
    """The switch changes a few bytes of the header, either version of which is sound."""
    return (
        "PRAGMA synchronous = OFF",
        f"PRAGMA journal_mode = {mode}",
        "PRAGMA synchronous = NORMAL",
    )
