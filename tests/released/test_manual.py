"""The manual and the examples of a released commit run unchanged.

Code that is the same today is left to the tests of today's manual and examples.
"""

import subprocess
from pathlib import Path

import pytest

from tests.programs import ROOT, program_of, run_python

COMMITS = sorted(path.stem for path in Path(__file__).parent.glob("*.json"))


def git(*arguments):
    done = subprocess.run(
        ["git", *arguments], cwd=ROOT, stdin=subprocess.DEVNULL, capture_output=True, check=True
    )
    return done.stdout.decode("utf-8")


def files_of(commit, *paths):
    return git("ls-tree", "-r", "--name-only", commit, "--", *paths).splitlines()


def programs():
    for commit in COMMITS:
        try:
            names = files_of(commit, "README.md", "docs", "examples")
        except (OSError, subprocess.CalledProcessError):
            names = []
        if not names:
            reason = f"it needs git, and a clone that has the commit {commit}"
            yield pytest.param(commit, "manual", marks=pytest.mark.skip(reason=reason))
        for name in names:
            # The service runs until it is stopped.
            if name.endswith((".md", ".py")) and name != "examples/service.py":
                yield commit, name


def code_of(name, text):
    return program_of(text) if name.endswith(".md") else text


def lines_of(code):
    return [line for line in code.splitlines() if line]


@pytest.mark.parametrize(("commit", "name"), list(programs()))
def test_a_released_program_runs(commit, name, tmp_path):
    code = code_of(name, git("show", f"{commit}:{name}"))
    today = ROOT / name
    if today.exists() and lines_of(code_of(name, today.read_text("utf-8"))) == lines_of(code):
        pytest.skip("its code is the same today")
    for example in files_of(commit, "examples") if name.endswith(".py") else ():
        # An example may import another.
        (tmp_path / Path(example).name).write_text(git("show", f"{commit}:{example}"), "utf-8")
    script = tmp_path / "released_program.py"
    script.write_text(code, "utf-8")
    run_python(script, cwd=tmp_path)
