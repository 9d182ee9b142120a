"""The SQLite file of a run: its tables, and the checks on what is read from them."""

import contextlib
import functools
import json
import math
import os
import shutil
import sqlite3
import struct
import tempfile
import urllib.parse
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path, PurePath
from typing import Any, NamedTuple, Self

import numpy as np

from basin._core.runtime.checksum import RowCheck, checksum
from basin._typing import Vector
from basin.checkpoint.codec import decode, decode_value, encode_value
from basin.evaluation import spool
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


#: The label of a batch in the spool: the file's token, its number of evaluations before the batch,
#: and the batch's ``candidate`` and ``closing``.
LABEL = struct.Struct("<8sq??")
_POINT = np.dtype("<f8")
_CANDIDATE = 8  # its place among the columns of the evaluations

Row = tuple[Any, ...]


def spool_path(path: Path) -> Path:
    """The file in which workers leave the costs that the run has yet to store."""
    return path.with_name(f"{path.name}-batch")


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


def entry_of(row: Row) -> Entry:
    """What a row of the evaluations holds."""
    number, kind, point, cost, tree, arrays, cause, message, _, closing = row[:10]
    x = np.frombuffer(point, "<f8").astype(np.float64)
    failure = None if cause is None else Failure(x, cause, message)
    return Entry(number, kind, x, cost, decode_value(tree, arrays), failure, bool(closing))


def evaluation_row(
    kind: str,
    x: Vector,
    value: Any,
    cost: float,
    failure: Failure | None = None,
    candidate: bool = False,
    closing: bool = False,
) -> Row:
    """The cells of one call, without its id."""
    cause, message = (failure.cause, _storable(failure.message)) if failure else (None, None)
    point, known = np.asarray(x, _POINT).tobytes(), None if math.isnan(cost) else cost
    return kind, point, known, *encode_value(value), cause, message, int(candidate), int(closing)


def _storable(text: str) -> str:
    """``text`` without the lone surrogates that file names can bring in."""
    return text.encode(errors="backslashreplace").decode()


def iteration_in(row: Row) -> Iteration:
    """What a row of the iterations holds."""
    return Iteration(nit=row[0], **decode(*row[1:3]))


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong in making sense of the file into an error that names it."""
    try:
        yield
    except _RefusalError as refusal:
        raise ValueError(f"{path} {refusal}") from None
    except (sqlite3.Error, LookupError, TypeError, ValueError, RecursionError) as error:
        code = getattr(error, "sqlite_errorname", "")
        if code.startswith(("SQLITE_CANTOPEN", "SQLITE_IOERR", "SQLITE_BUSY", "SQLITE_READ")):
            raise OSError(f"the checkpoint {path} cannot be read: {error}") from error
        what = "not a basin checkpoint, or damaged" if code == "SQLITE_NOTADB" else "damaged"
        raise ValueError(f"{path} is {what} ({error}): {_MEND}") from error


class Reader:
    """A checkpoint opened for reading, as it was at that moment.

    Attributes:
        is_blank: Whether the file holds nothing yet.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        with contextlib.ExitStack() as held, reading(self.path):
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

    def verify(self, keep: Collection[str] = ()) -> dict[str, list[Row]]:
        """Read the whole file, and refuse it if any of it is damaged. Return some tables' rows."""
        with reading(self.path):
            (verdict,) = self._database.execute("PRAGMA integrity_check(1)").fetchone()
            if verdict != "ok":
                raise ValueError(verdict)
            checks = {table: self._check_all(table, table in keep) for table in TABLES}
            if checks["evaluations"].count != self.last_id():
                raise ValueError("evaluations are missing")
        return {table: checks[table].kept for table in keep}

    def _check_all(self, table: str, keeps: bool) -> RowCheck:
        """SQLite checks its own structure, but not the data in it."""
        columns = [column.split()[0] for column in TABLES[table].split(",")]
        self._database.create_function(f"is_sound_in_{table}", -1, check := RowCheck(keeps))
        is_sound = f"is_sound_in_{table}({', '.join(columns)}, crc)"
        query = f"SELECT {columns[0]} FROM {table} WHERE NOT {is_sound} ORDER BY rowid LIMIT 1"
        for (key,) in self._database.execute(query):
            raise _mismatch(table, key)
        return check

    def _rows(self, table: str, clause: str = "", *values: Any) -> Iterator[Row]:
        for row in self._database.execute(f"SELECT * FROM {table} {clause}", values):
            if checksum(row, 1) != row[-1]:
                raise _mismatch(table, row[0])
            yield row[:-1]

    def settings(self) -> dict[str, Any]:
        """What the run was asked to do."""
        with reading(self.path):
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
        clause = f"WHERE id IN (SELECT max(id) FROM evaluations WHERE {usable} GROUP BY kind)"
        spooled = [each for each in map(entry_of, self.spooled) if math.isfinite(each.value)]
        return list({each.kind: each for each in self._entries(clause) + spooled}.values())

    def _entries(self, clause: str, *values: Any) -> list[Entry]:
        with reading(self.path):
            return list(map(entry_of, self._rows("evaluations", clause, *values)))

    def history(self) -> list[Iteration]:
        """An entry for each iteration."""
        with reading(self.path):
            return list(map(iteration_in, self._rows("iterations", "ORDER BY nit")))

    @functools.cached_property
    def spooled(self) -> list[Row]:
        """The evaluations that are only in the spool, with the ids that they will get."""
        spooling = self.record("spool")
        if spooling is None:
            return []
        with reading(self.path):
            slots = spool.read(spool_path(self.path), LABEL.size, spooling["n"])
            labels = {LABEL.unpack(label) for label, _, _ in slots}
            last_id = self.last_id()
            ours = [each for each in labels if each[0] == spooling["token"]]
            # Earlier batches are in the file. A later one means that the file is an old copy.
            if not ours or (latest := max(ours))[1] > last_id:
                return []
            stored = Counter(row[2] for row in self._rows("evaluations", "WHERE id > ?", latest[1]))
            rows: list[Row] = []
            for label, x, cost in slots:
                if LABEL.unpack(label) == latest:
                    stored[x.tobytes()] -= 1
                    if stored[x.tobytes()] < 0:
                        cells = evaluation_row("cost", x, cost, cost, None, *latest[2:])
                        rows.append((last_id + len(rows) + 1, *cells))
            return rows

    def result(self) -> dict[str, Any] | None:
        """The fields of the stored result, with any better candidate that has ended since."""
        fields = self.record("result")
        if fields is None:
            return None
        with reading(self.path):
            ceiling = math.inf if math.isnan(fields["fun"]) else fields["fun"]
            better = "WHERE id > ? AND candidate AND cost < ? ORDER BY cost, id LIMIT 1"
            entries = self._entries(better, fields["last_id"], ceiling)
            entries += [entry_of(row) for row in self.spooled if row[_CANDIDATE]]
            for entry in entries:
                if entry.cost is None or entry.cost >= ceiling:
                    continue
                ceiling = entry.cost
                fields |= {"x": entry.x, "fun": entry.cost, "constraint_violation": 0.0}
                fields["info"] = getattr(entry.value, "info", None)
                if names := fields.get("params"):  # integers stay int
                    pairs = zip(names.items(), entry.x.tolist(), strict=True)
                    fields["params"] = {name: type(old)(new) for (name, old), new in pairs}
        return fields

    def encoded(self, name: str) -> tuple[str, bytes] | None:
        """One of the ``records``, not yet decoded."""
        with reading(self.path):
            return next((row[1:] for row in self._rows("records", "WHERE name = ?", name)), None)

    def record(self, name: str) -> Any:
        """One of the ``records``, or None."""
        stored = self.encoded(name)
        with reading(self.path):
            return stored and decode(*stored)


def _mismatch(table: str, key: Any) -> ValueError:
    return ValueError(f"row {key!r} of {table} does not match its checksum")


def _copy_into(folder: str, path: Path) -> Path:
    """Copy a checkpoint with its log or journal, and without their permissions."""
    for name in (path.name, f"{path.name}-wal", f"{path.name}-journal"):
        with contextlib.suppress(FileNotFoundError):
            shutil.copyfile(path.with_name(name), Path(folder, name))
    return Path(folder, path.name)


class _RefusalError(Exception):
    """The file is sound, but not for this release to read."""


_MEND = "restore a copy, or choose another path"
