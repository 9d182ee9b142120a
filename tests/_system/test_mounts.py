"""Which paths are on a file system that machines share."""

import sys
from pathlib import PurePosixPath, PureWindowsPath

import pytest

from basin._system import mounts

LINUX = r"""
21 1 8:1 / / rw,relatime shared:1 - ext4 /dev/sda1 rw
30 21 0:40 / /home rw,relatime shared:9 master:2 - nfs4 server:/home rw,vers=4.2
31 30 8:2 / /home/local rw - xfs /dev/sda2 rw
32 21 0:41 / /my\040scratch rw - lustre 10.0.0.1@o2ib:/scratch rw,flock
33 21 0:42 / /data rw - autofs systemd-1 rw
34 33 0:43 / /data rw - fuse.sshfs user@server: rw
"""
MACOS = """
/dev/disk3s1s1 on / (apfs, sealed, local, read-only, journaled)
//user@server/share on /Volumes/my share (smbfs, nodev, nosuid, mounted by user)
server:/home on /home (nfs)
"""


@pytest.mark.parametrize(
    ("path", "shared"),
    [
        ("/tmp/run.db", False),
        ("/home/user/run.db", True),
        ("/homework/run.db", False),
        ("/home/local/run.db", False),
        ("/my scratch/run.db", True),
        ("/data/run.db", True),
    ],
)
def test_linux(path, shared):
    assert mounts.is_on_shared_mount(PurePosixPath(path), mounts.from_mountinfo(LINUX)) == shared


@pytest.mark.parametrize(
    ("path", "shared"),
    [("/Users/run.db", False), ("/Volumes/my share/run.db", True), ("/home/run.db", True)],
)
def test_macos(path, shared):
    assert mounts.is_on_shared_mount(PurePosixPath(path), mounts.from_bsd_mount(MACOS)) == shared


def test_this_system_is_understood():
    if sys.platform == "win32":
        paths = ["C:/run.db", "//?/C:/run.db", "//server/share/run.db"]
        assert [mounts.is_on_network(PureWindowsPath(path)) for path in paths] == [0, 0, 1]
    else:
        assert PurePosixPath("/") in [mount.point for mount in mounts.mounts()]
