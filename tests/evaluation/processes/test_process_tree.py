"""The two ways to list processes on Unix."""

import os
import shutil
import subprocess

import pytest

from basin.evaluation.processes import process_tree
from tests.processes import SLEEPER


@pytest.mark.skipif(os.name != "posix" or not shutil.which("ps"), reason="there is no ps")
def test_ps_shows_the_descendants_as_it_must_where_there_is_no_proc():
    with subprocess.Popen(SLEEPER, start_new_session=True) as child:
        try:
            found = process_tree._descendants({os.getpid()}, list(process_tree._table_from_ps()))
        finally:
            child.kill()
    pids = {pid for pid, _ in found}
    assert child.pid in pids
    assert not pids & {os.getpid(), os.getppid()}
