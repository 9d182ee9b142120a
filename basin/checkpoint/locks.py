"""Locks that the system takes back when this process dies, and at no other time.

POSIX drops all of a process's record locks on a file when the process closes any descriptor of
it, as copying the file does. SQLite's locks are of that kind. These belong to one open file.
"""

import contextlib
import errno
import os
import sys
import time
import weakref
from collections.abc import Iterator
from pathlib import Path

from basin._core.runtime.sharing import set_read_lock

# The bytes that each connection to a database in WAL mode keeps a read lock on, as the start and
# the length. They are part of SQLite's file format: see https://sqlite.org/walformat.html.
_SHARED_BYTES = {"": (0x4000_0002, 510), "-shm": (128, 1)}

#: Seconds between tries for a lock, which :func:`is_in_use` may be holding for a moment.
_PAUSES = (0.001, 0.01, 0.1)

_descriptors: "weakref.WeakSet[_Descriptor]" = weakref.WeakSet()


class _Descriptor:
    """An open file that a forked child does not keep, lest its locks outlive this process."""

    def __init__(self, path: Path, flags: int) -> None:
        self.number = os.open(path, flags, 0o666)
        self.close = weakref.finalize(self, os.close, self.number)
        self.close.atexit = False  # a run may still be closed while Python exits
        _descriptors.add(self)

    @property
    def is_open(self) -> bool:
        return self.close.alive


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep other runs from a checkpoint, in this process or another.

    The lock is on an empty file beside the checkpoint, which itself stays open to readers.
    """
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the checkpoint {path} cannot be made: create its directory")
    lock = _lock_of(path)
    try:
        held = _acquire(lock)
    except OSError as error:
        unsupported = error.errno in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
        cause = "its file system has no locks: choose another disk" if unsupported else error
        raise OSError(f"the checkpoint {path} cannot be written: {cause}") from error
    if held is None:
        raise ValueError(f"{path} is in use by a live run: end that, or choose another path")
    try:
        yield
    finally:
        if held.is_open:
            _release(held, lock)


def is_in_use(path: Path) -> bool | None:
    """Whether a live run has the checkpoint, or None if that cannot be told. It makes no file."""
    try:
        held = _Descriptor(_lock_of(path), os.O_RDONLY)
    except OSError as error:
        return False if isinstance(error, FileNotFoundError) else None
    try:
        return not _is_free(held.number)
    except OSError:
        return None
    finally:
        held.close()


def _lock_of(path: Path) -> Path:
    return path.with_name(f"{path.name}-lock")


def _lock_soon(descriptor: int) -> bool:
    for pause in _PAUSES:
        if _try_to_lock(descriptor):
            return True
        time.sleep(pause)
    return _try_to_lock(descriptor)


def _acquire(lock: Path) -> _Descriptor | None:
    while True:
        with contextlib.ExitStack() as undo:
            held = _Descriptor(lock, os.O_RDWR | os.O_CREAT)
            undo.callback(held.close)
            if not _lock_soon(held.number):
                return None
            # Its last holder may have removed it since it was opened.
            with contextlib.suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(held.number), lock.stat()):
                    undo.pop_all()
                    return held


if sys.platform == "win32":
    from basin._system import windows

    _try_to_lock = windows.try_to_lock

    def _is_free(descriptor: int) -> bool:
        if is_free := _lock_soon(descriptor):
            windows.unlock(descriptor)
        return is_free

    def _release(held: _Descriptor, lock: Path) -> None:
        windows.unlock(held.number)
        held.close()
        # Windows removes no open file, so this cannot take it from its next holder.
        with contextlib.suppress(OSError):
            lock.unlink()

else:
    import fcntl

    def _try_to_lock(descriptor: int, kind: int = fcntl.LOCK_EX) -> bool:
        try:
            fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        return True

    def _is_free(descriptor: int) -> bool:
        return _try_to_lock(descriptor, fcntl.LOCK_SH)

    def _release(held: _Descriptor, lock: Path) -> None:
        with contextlib.suppress(OSError):
            lock.unlink()
        held.close()

    def _close_all() -> None:
        for descriptor in list(_descriptors):
            descriptor.close()

    os.register_at_fork(after_in_child=_close_all)


class LogGuard:
    """Doubles the locks by which SQLite sees that a write-ahead log is in use.

    Without them, another program that opens the file resets the log's index, and deletes the log
    when it closes the file. Windows needs no guard, since its locks belong to the handle.
    """

    def __init__(self, path: Path) -> None:
        self._held: list[tuple[_Descriptor, int, int]] = []
        for suffix, (start, length) in _SHARED_BYTES.items() if os.name == "posix" else ():
            with contextlib.suppress(OSError):
                file = _Descriptor(path.with_name(path.name + suffix), os.O_RDONLY)
                self._held.append((file, start, length))
                set_read_lock(file.number, start, length, True)

    def unlock(self) -> None:
        """Let the writer itself end the log."""
        for file, start, length in self._held:
            if file.is_open:
                set_read_lock(file.number, start, length, False)

    def close(self) -> None:
        """Close the files. That drops SQLite's own locks, so it comes after SQLite has closed."""
        for file, _, _ in self._held:
            file.close()
