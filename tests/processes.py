"""Starting a program to send it signals, and seeing processes end."""

import contextlib
import signal
import subprocess
import sys
import time

import psutil
import pytest

from tests.programs import environment

#: A program that does nothing for a long time.
SLEEPER = [sys.executable, "-I", "-S", "-c", "import time; time.sleep(1000)"]

needs_fork = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no fork")
needs_signals = pytest.mark.skipif(
    sys.platform == "win32", reason="Windows has no signals to end or suspend a job with"
)


def eventually(condition, seconds=60):
    """Wait until ``condition()`` holds. The limit is only there to fail instead of hanging."""
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)


def is_running(pid):
    try:
        return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def assert_ended(pids):
    assert pids
    eventually(lambda: not any(map(is_running, pids)), seconds=20)


@contextlib.contextmanager
def started(source, directory, *arguments, **changes):
    """A Python program in a process group of its own, as a terminal would start it."""
    # A test run in the background would hand down SIGINT as ignored.
    prelude = f"import signal; signal.signal({signal.SIGINT:d}, signal.default_int_handler)\n"
    with subprocess.Popen(
        [sys.executable, "-c", prelude + source, *map(str, arguments)],
        cwd=directory,
        env=environment(**changes),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as program:
        try:
            yield program
        finally:
            program.kill()


def signal_job(program, number, pause=0.0):
    """Signal a program and all that it has started, the youngest first, as a scheduler may."""
    leader = psutil.Process(program.pid)
    for process in [*reversed(leader.children(recursive=True)), leader]:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.send_signal(number)
        time.sleep(pause)
