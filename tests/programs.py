"""Running Python programs the way a user does, each in a process of its own."""

import os
import re
import subprocess
import sys
from pathlib import Path

import basin

ROOT = Path(__file__).parents[1]
PACKAGE = Path(basin.__file__).parent


def environment(**changes):
    """An environment in which ``import basin`` finds the package under test."""
    return {**os.environ, "PYTHONPATH": str(PACKAGE.parent), "PYTHONUTF8": "1", **changes}


def run_python(*arguments, cwd, check=True, **changes):
    """Run Python, with warnings as errors, and return the finished process."""
    done = subprocess.run(
        [sys.executable, "-W", "error", *map(str, arguments)],
        cwd=cwd,
        env=environment(**changes),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
    )
    assert not check or done.returncode == 0, f"{done.stdout}\n{done.stderr}"
    return done


def program_of(page):
    """A page's Python blocks as one program, each line at the number that it has in the page."""
    lines, indent = [], None
    for line in page.splitlines():
        if indent is None:
            lines.append("")
            if re.match(r"\s*```\s*(py|python3?)\s*$", line):
                indent = line.index("`")
        elif line.strip() == "```":
            lines.append("")
            indent = None
        else:
            lines.append(line[indent:])
    return "\n".join(lines)
