"""What setup.py and the wheel's settings must provide for."""

import re
import shutil
from pathlib import Path

import pytest
import scipy

from tests.programs import ROOT, run_python

KERNELS = sorted(
    path.relative_to(ROOT).as_posix()
    for path in ROOT.glob("basin/_core/**/*.pyx")
    if any(word in path.read_text("utf-8") for word in ("scipy.linalg", "triangular"))
)


@pytest.fixture(scope="module")
def wide_scipy(tmp_path_factory):
    """A folder with SciPy's declarations as its ILP64 builds have them."""
    folder = tmp_path_factory.mktemp("wide")
    (folder / "scipy" / "linalg").mkdir(parents=True)
    for package in ("scipy", "scipy/linalg"):
        (folder / package / "__init__.py").touch()
    for name in ("cython_blas.pxd", "cython_lapack.pxd"):
        text = (Path(scipy.__file__).parent / "linalg" / name).read_text("utf-8")
        text = re.sub(r"\bint\b", "int64_t", text.replace("ctypedef int blas_int", ""))
        start = "from libc.stdint cimport int64_t\nctypedef int64_t blas_int\n"
        (folder / "scipy" / "linalg" / name).write_text(start + text, "utf-8")
    return folder


@pytest.mark.skipif(not KERNELS, reason="the kernels' sources are not here")
def test_the_kernels_translate_for_a_blas_with_64_bit_integers(wide_scipy):
    shutil.copytree(ROOT / "basin", wide_scipy / "basin", ignore=shutil.ignore_patterns("*.so"))
    program = f"""
import pathlib, runpy
from Cython.Compiler.Main import compile
runpy.run_path({str(ROOT / "setup.py")!r})["declare_blas_int"](pathlib.Path("generated"))
for kernel in {KERNELS}:
    assert not compile(kernel, include_path=[".", "generated"], language_level=3).num_errors
"""
    run_python("-W", "ignore", "-c", program, cwd=wide_scipy)
