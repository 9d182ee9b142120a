"""The calls of the Windows API that Python does not wrap."""

import ctypes
import sys
import weakref
from ctypes import c_int64, c_size_t, c_uint64
from ctypes.wintypes import DWORD, HANDLE
from typing import Any

assert sys.platform == "win32"

import msvcrt  # noqa: E402

_kernel = ctypes.WinDLL("kernel32", use_last_error=True)
_kernel.CreateJobObjectW.restype = _kernel.GetCurrentProcess.restype = HANDLE

_EXTENDED_LIMIT_INFORMATION, _KILL_ON_JOB_CLOSE = 9, 0x2000
_ERROR_LOCK_VIOLATION = 33
# Nobody else may read a locked byte, so it lies far beyond what a copy of the file would ask for.
# These are the low and high halves of its offset, and of the length.
_LOCKED_BYTE = 1 << 30, 0, 1, 0


class _MemoryStatus(ctypes.Structure):
    """MEMORYSTATUSEX."""

    _fields_ = (("size", DWORD), ("load", DWORD), ("physical", c_uint64), ("rest", c_uint64 * 6))


class _MemoryCounters(ctypes.Structure):
    """PROCESS_MEMORY_COUNTERS_EX."""

    _fields_ = (
        ("size", DWORD),
        ("page_faults", DWORD),
        ("working_set_and_pools", c_size_t * 6),
        ("committed", c_size_t),
        ("rest", c_size_t * 2),
    )


class _BasicLimits(ctypes.Structure):
    """JOBOBJECT_BASIC_LIMIT_INFORMATION."""

    _fields_ = (
        ("times", c_int64 * 2),
        ("flags", DWORD),
        ("working_set", c_size_t * 2),
        ("processes", DWORD),
        ("affinity", c_size_t),
        ("classes", DWORD * 2),
    )


class _ExtendedLimits(ctypes.Structure):
    """JOBOBJECT_EXTENDED_LIMIT_INFORMATION."""

    _fields_ = (("basic", _BasicLimits), ("io", c_uint64 * 6), ("memory", c_size_t * 4))


def _checked(result: Any) -> Any:
    if not result:
        raise ctypes.WinError(ctypes.get_last_error())
    return result


def physical_memory() -> int:
    """The bytes of memory in this machine."""
    status = _MemoryStatus(ctypes.sizeof(_MemoryStatus))
    _checked(_kernel.GlobalMemoryStatusEx(ctypes.byref(status)))
    return status.physical


def private_memory() -> int:
    """The bytes that this process has committed."""
    counters = _MemoryCounters(ctypes.sizeof(_MemoryCounters))
    process = HANDLE(_kernel.GetCurrentProcess())
    _checked(_kernel.K32GetProcessMemoryInfo(process, ctypes.byref(counters), counters.size))
    return counters.committed


def try_to_lock(descriptor: int) -> bool:
    """Lock an open file against every other handle. False if one has it."""
    done = _kernel.LockFile(HANDLE(msvcrt.get_osfhandle(descriptor)), *_LOCKED_BYTE)
    if not done and ctypes.get_last_error() == _ERROR_LOCK_VIOLATION:
        return False
    return bool(_checked(done))


def unlock(descriptor: int) -> None:
    """Drop that lock now. Closing the file drops it only in the system's own time."""
    _kernel.UnlockFile(HANDLE(msvcrt.get_osfhandle(descriptor)), *_LOCKED_BYTE)


class JobObject:
    """Holds processes and all that they start. They end when it is closed, or its owner dies."""

    def __init__(self) -> None:
        self._handle = HANDLE(_checked(_kernel.CreateJobObjectW(None, None)))
        self.close = weakref.finalize(self, _kernel.CloseHandle, self._handle)
        # At exit the processes must first have the chance to end by themselves.
        self.close.atexit = False
        limits = _ExtendedLimits(_BasicLimits(flags=_KILL_ON_JOB_CLOSE))
        arguments = _EXTENDED_LIMIT_INFORMATION, ctypes.byref(limits), ctypes.sizeof(limits)
        _checked(_kernel.SetInformationJobObject(self._handle, *arguments))

    def add(self, process_handle: int) -> None:
        """Take in a running process."""
        _checked(_kernel.AssignProcessToJobObject(self._handle, HANDLE(process_handle)))

    def terminate(self) -> None:
        """End every process in it."""
        if self.close.alive:
            _checked(_kernel.TerminateJobObject(self._handle, 1))
