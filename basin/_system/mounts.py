"""The table of mounted file systems, and whether a path is on one that machines share."""

import contextlib
import os
import re
import sys
from pathlib import Path, PurePath, PurePosixPath
from typing import NamedTuple

_LINUX_TABLE = Path("/proc/self/mountinfo")
# FUSE may stand for anything, from sshfs to an object store, so it is taken to be shared.
_SHARED = re.compile(
    r"nfs\d?|cifs|smb\w*|lustre|gpfs|beegfs|fhgfs|panfs|ceph|wekafs|pvfs2|afs|afpfs|webdav|dvs"
    r"|gfs2|ocfs2|9p|virtiofs|vboxsf|drvfs|fuse(\..*)?|macfuse|osxfuse"
)
_DRIVE_REMOTE = 4


class Mount(NamedTuple):
    """The folder ``root`` of a file system of some ``kind``, as it appears at ``point``."""

    point: PurePosixPath
    root: PurePosixPath
    kind: str
    options: list[str]


def mounts() -> list[Mount]:
    """The mounts of a Unix system, oldest first. There are none if it does not say."""
    with contextlib.suppress(OSError):
        if sys.platform == "linux":
            return from_mountinfo(os.fsdecode(_LINUX_TABLE.read_bytes()))
        import subprocess

        return from_bsd_mount(
            os.fsdecode(subprocess.run("/sbin/mount", capture_output=True).stdout)
        )
    return []


def from_mountinfo(table: str) -> list[Mount]:
    """Read the format of proc_pid_mountinfo(5)."""
    lines = re.findall(r"^\S+ \S+ \S+ (\S+) (\S+) .*? - (\S+) \S* (\S+)$", table, re.MULTILINE)
    return [
        Mount(_unescaped(point), _unescaped(root), kind, options.split(","))
        for root, point, kind, options in lines
    ]


def _unescaped(path: str) -> PurePosixPath:
    return PurePosixPath(re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path))


def from_bsd_mount(table: str) -> list[Mount]:
    """Read what ``mount`` prints on macOS and FreeBSD."""
    lines = re.findall(r"^.*? on (/.*) \((\w+)(?:, )?([^()]*)\)$", table, re.MULTILINE)
    return [
        Mount(PurePosixPath(point), PurePosixPath("/"), kind, options.split(", "))
        for point, kind, options in lines
    ]


def is_on_network(path: PurePath) -> bool:
    """Whether an absolute path without links is on a file system that machines may share."""
    if sys.platform == "win32":
        import ctypes

        drive = path.drive.removeprefix("\\\\?\\")
        if not drive.endswith(":"):
            return True
        return ctypes.WinDLL("kernel32").GetDriveTypeW(f"{drive}\\") == _DRIVE_REMOTE
    return is_on_shared_mount(path, mounts())


def is_on_shared_mount(path: PurePath, table: list[Mount]) -> bool:
    """Whether the innermost mount that holds ``path``, and of those the latest, is shared."""
    holding = [mount for mount in reversed(table) if path.is_relative_to(mount.point)]
    innermost = max(holding, key=lambda mount: len(mount.point.parts), default=None)
    return innermost is not None and _SHARED.fullmatch(innermost.kind) is not None
