"""The SQLite file of a run: its tables, and the checks on what is read from them."""

import contextlib
import json
import math
import os
import shutil
import sqlite3
import tempfile
import urllib.parse
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import Any, NamedTuple, Self

import numpy as np

from basin._typing import Vector
from basin.checkpoint.codec import decode, decode_value
from basin.evaluation.batch import Failure
from basin.framework.result import Iteration

FORMAT_VERSION = 1
APPLICATION_ID = int.from_bytes(b"basn")

#: The columns of each table. The first is its key, and a ``crc`` of them all follows the last.
TABLES = {
    "settings": "name TEXT PRIMARY KEY, value TEXT",
    "evaluations": (
        "id INTEGER PRIMARY KEY, kind TEXT, x BLOB, cost REAL, tree TEXT, arrays BLOB, "
        "cause TEXT, message TEXT, candidate INTEGER, closing INTEGER"
    ),
    "iterations": "nit INTEGER PRIMARY KEY, tree TEXT, arrays BLOB",
    "records": "name TEXT PRIMARY KEY, tree TEXT, arrays BLOB",
}


def checksum(row: tuple[Any, ...]) -> int:
    """The CRC-32 of a row. SQLite checks its own structure, but not the data in it."""
    crc = 0
    for cell in row:
        if isinstance(cell, float):
            cell = (cell + 0.0).hex()  # SQLite drops the sign of a zero
        crc = zlib.crc32(cell if isinstance(cell, bytes) else f"{cell};".encode(), crc)
    return crc


def path_of(name: str, given: Any) -> Path:
    """The absolute path of a checkpoint, which a later change of directory does not move."""
    if not isinstance(given, str | os.PathLike):
        raise TypeError(f"{name} must be the path of a file, such as 'run.db', not {given!r}")
    path = Path(given).expanduser().resolve()
    if path.exists() and not path.is_file():
        raise ValueError(f"{name} must be the path of a file, but {path} is not one")
    return path


def uri_of(path: PurePath) -> str:
    """An absolute path as SQLite takes it, which refuses the server of a UNC path as a host."""
    text = path.as_posix()
    quoted = urllib.parse.quote(os.fsencode(text), safe="/:")
    return f"file://{quoted}" if text.startswith("/") else f"file:///{quoted}"


class Entry(NamedTuple):
    """A stored evaluation. ``closing`` marks one that was made after the last iteration."""

    id: int
    kind: str
    x: Vector
    cost: float | None
    value: Any
    failure: Failure | None
    closing: bool


class Reader:
    """A checkpoint opened for reading, as it was at that moment.

    Attributes:
        is_blank: Whether the file holds nothing yet.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        with contextlib.ExitStack() as held, self.reading():
            try:
                self._open(path, held)
            except sqlite3.Error as error:
                # SQLite must write in order to take up the log or journal of a killed run.
                refused = error.sqlite_errorname.startswith(("SQLITE_CANTOPEN", "SQLITE_READONLY"))
                if not refused or not os.access(path, os.R_OK):
                    raise
                held.close()
                self._open(
                    _copy_into(held.enter_context(tempfile.TemporaryDirectory()), path), held
                )
            self._held = held.pop_all()

    def _open(self, path: Path, held: contextlib.ExitStack) -> None:
        # A run killed in the middle of a change leaves a journal that must be rolled back.
        mode = "rw" if path.with_name(f"{path.name}-journal").exists() else "ro"
        # Without a write-ahead log, a reader must find a gap between the run's commits.
        self._database = sqlite3.connect(f"{uri_of(path)}?mode={mode}", timeout=60, uri=True)
        held.callback(self._database.close)
        self._database.execute("PRAGMA trusted_schema = OFF")
        self._database.execute("BEGIN")
        self.is_blank = self._check_header()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._held.close()

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """Turn whatever goes wrong in making sense of the file into an error that names it."""
        try:
            yield
        except _RefusalError as refusal:
            raise ValueError(f"{self.path} {refusal}") from None
        except (sqlite3.Error, LookupError, TypeError, ValueError, RecursionError) as error:
            code = getattr(error, "sqlite_errorname", "")
            if code.startswith(("SQLITE_CANTOPEN", "SQLITE_IOERR", "SQLITE_BUSY", "SQLITE_READ")):
                raise OSError(f"the checkpoint {self.path} cannot be read: {error}") from error
            what = "not a basin checkpoint, or damaged" if code == "SQLITE_NOTADB" else "damaged"
            raise ValueError(f"{self.path} is {what} ({error}): {_MEND}") from error

    def _check_header(self) -> bool:
        query = self._database.execute
        (owner,), (version,) = *query("PRAGMA application_id"), *query("PRAGMA user_version")
        kinds = dict(query("SELECT name, type FROM sqlite_master"))
        # SQLite takes a file of one byte for an empty one.
        if not kinds and not owner and self.path.stat().st_size != 1:
            return True
        if owner != APPLICATION_ID:
            raise _RefusalError("is not a basin checkpoint: choose another path")
        if version > FORMAT_VERSION:
            raise _RefusalError(
                f"has checkpoint format {version}, which is newer than the format "
                f"{FORMAT_VERSION} of this release: upgrade basin"
            )
        if version < 1 or any(kinds.get(name) != "table" for name in TABLES):
            raise ValueError("its header or a table is missing")
        if "trigger" in kinds.values():
            raise ValueError("a trigger has been added to it")
        return False

    def verify(self) -> None:
        """Read the whole file, and refuse it if any of it is damaged."""
        with self.reading():
            (verdict,) = self._database.execute("PRAGMA integrity_check(1)").fetchone()
            if verdict != "ok":
                raise ValueError(verdict)
            counts = {table: sum(1 for _ in self._rows(table)) for table in TABLES}
            if counts["evaluations"] != self.last_id():
                raise ValueError("evaluations are missing")

    def _rows(self, table: str, clause: str = "", *values: Any) -> Iterator[tuple[Any, ...]]:
        for *row, crc in self._database.execute(f"SELECT * FROM {table} {clause}", values):
            if checksum(tuple(row)) != crc:
                raise ValueError(f"row {row[0]!r} of {table} does not match its checksum")
            yield tuple(row)

    def settings(self) -> dict[str, Any]:
        """What the run was asked to do."""
        with self.reading():
            return {name: json.loads(value) for name, value in self._rows("settings")}

    def last_id(self) -> int:
        """The number of stored evaluations."""
        return self._database.execute("SELECT max(id) FROM evaluations").fetchone()[0] or 0

    def entries(self, first: int = 1) -> list[Entry]:
        """The evaluations from the ``first`` on, in the order in which they ended."""
        return self._entries("WHERE id >= ? ORDER BY id", first)

    def latest_of_each_kind(self) -> list[Entry]:
        """The last evaluation of each kind that gave a finite value."""
        usable = "cause IS NULL AND tree NOT LIKE '{\"float\"%'"
        return self._entries(
            f"WHERE id IN (SELECT max(id) FROM evaluations WHERE {usable} GROUP BY kind)"
        )

    def _entries(self, clause: str, *values: Any) -> list[Entry]:
        entries = []
        with self.reading():
            for row in self._rows("evaluations", clause, *values):
                number, kind, point, cost, tree, arrays, cause, message, _, closing = row
                x = np.frombuffer(point, "<f8").astype(np.float64)
                failure = None if cause is None else Failure(x, cause, message)
                value = decode_value(tree, arrays)
                entries.append(Entry(number, kind, x, cost, value, failure, bool(closing)))
        return entries

    def history(self) -> list[Iteration]:
        """An entry for each iteration."""
        with self.reading():
            rows = self._rows("iterations", "ORDER BY nit")
            return [Iteration(nit=nit, **decode(tree, arrays)) for nit, tree, arrays in rows]

    def result(self) -> dict[str, Any] | None:
        """The fields of the stored result, with any better candidate that has ended since."""
        fields = self.record("result")
        if fields is None:
            return None
        with self.reading():
            ceiling = math.inf if math.isnan(fields["fun"]) else fields["fun"]
            better = "WHERE id > ? AND candidate AND cost < ? ORDER BY cost, id LIMIT 1"
            for entry in self._entries(better, fields["last_id"], ceiling):
                fields |= {"x": entry.x, "fun": entry.cost, "constraint_violation": 0.0}
                fields["info"] = getattr(entry.value, "info", None)
                if names := fields.get("params"):  # integers stay int
                    pairs = zip(names.items(), entry.x.tolist(), strict=True)
                    fields["params"] = {name: type(old)(new) for (name, old), new in pairs}
        return fields

    def encoded(self, name: str) -> tuple[str, bytes] | None:
        """One of the ``records``, not yet decoded."""
        with self.reading():
            return next((row[1:] for row in self._rows("records", "WHERE name = ?", name)), None)

    def record(self, name: str) -> Any:
        """One of the ``records``, or None."""
        stored = self.encoded(name)
        with self.reading():
            return stored and decode(*stored)


def _copy_into(folder: str, path: Path) -> Path:
    """Copy a checkpoint with its log or journal, and without their permissions."""
    for name in (path.name, f"{path.name}-wal", f"{path.name}-journal"):
        with contextlib.suppress(FileNotFoundError):
            shutil.copyfile(path.with_name(name), Path(folder, name))
    return Path(folder, path.name)


class _RefusalError(Exception):
    """The file is sound, but not for this release to read."""


_MEND = "restore a copy, or choose another path"
