"""Compiling the C and C++ that tests run."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.programs import run_python


def compile_program(source, folder):
    """A program that includes basin's headers."""
    if sys.platform == "win32":
        return _compiled_ahead(f"{source.name}.exe")
    flags = run_python("-m", "basin", "--cflags", "--ldflags", cwd=folder).stdout.split()
    return _compile(source, folder / "program", "-Wpedantic", "-pthread", *flags)


def compile_library(source, folder):
    if sys.platform == "win32":
        return _compiled_ahead(f"{source.name}.dll")
    return _compile(source, folder / "library.so", "-shared", "-fPIC")


def _compile(source, target, *flags):
    compiler, standard = ("cc", "c99") if source.suffix == ".c" else ("c++", "c++17")
    if shutil.which(compiler) is None and os.environ.get("CI") != "true":
        pytest.skip(f"{compiler} is not installed")
    # Fused arithmetic in an objective would part its run from the same one in Python.
    strict = [f"-std={standard}", "-Wall", "-Wextra", "-Werror", "-ffp-contract=off"]
    subprocess.run([compiler, *strict, source, *flags, "-o", target], check=True)
    return target


def _compiled_ahead(name):
    folder = os.environ.get("BASIN_COMPILED_AHEAD")
    if folder is None:
        pytest.skip("on Windows, C is tested only as `make check-windows` cross-compiles it")
    return Path(folder, name)
