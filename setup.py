"""Compile the kernels in ``basin/_core``; the rest of the build is in ``pyproject.toml``."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from importlib.util import find_spec
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup

CORE = Path("basin", "_core")
GENERATED = Path("build", "generated")
# One copy of Cython's memoryview support serves every kernel.
SHARED = "basin._core._memoryviews"
# `make sanitize` sets this.
CHECKED = os.environ.get("BASIN_BOUNDS_CHECKS") == "1"

# A seed must give the same numbers on every CPU, so the compiler may not fuse or reorder
# arithmetic. Vector instructions are chosen at run time, never by a flag here.
GNU_FLAGS = ["-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math"]
GNU_FLAGS += ["-O1", "-g"] if CHECKED else ["-O3", "-g0"]
FLAGS = ["/O2", "/fp:precise"] if sys.platform == "win32" else GNU_FLAGS

KERNELS = sorted(CORE.rglob("*.pyx"))
VECTOR_KERNELS = CORE / "linalg" / "simd" / "kernels.c"
HEADERS = [header.as_posix() for header in sorted(CORE.rglob("*.h"))]


def extension(name: str, source: Path) -> Extension:
    module = Extension(
        name,
        [source.as_posix()],
        depends=HEADERS,
        include_dirs=[numpy.get_include(), CORE.as_posix()],
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_2_0_API_VERSION")],
        extra_compile_args=FLAGS,
    )
    if name == "basin._core.linalg.vector":
        if sysconfig.get_platform() == "win-amd64" and shutil.which("clang"):
            module.extra_objects.append(compile_for_windows(GENERATED / "kernels.obj"))
        else:
            module.sources.append(VECTOR_KERNELS.as_posix())
    return module


def compile_for_windows(target: Path) -> str:
    """Have clang compile the vector kernels, since MSVC could build only the plain C ones."""
    flags = ["--target=x86_64-pc-windows-msvc", "-ffreestanding", *GNU_FLAGS]
    subprocess.run(["clang", *flags, "-c", VECTOR_KERNELS, "-o", target], check=True)
    return str(target)


def declare_blas_int(folder: Path) -> None:
    """Write the declaration that ``basin/_core/linalg/blas.pxd`` includes."""
    scipy = Path(find_spec("scipy").origin).parent
    theirs = (scipy / "linalg" / "cython_blas.pxd").read_text("utf-8")
    # Before SciPy 1.18 the type has no name, and is always int.
    named = re.search(r"^ctypedef (\w+) blas_int\b", theirs, re.MULTILINE)
    ours = f"from libc.stdint cimport int64_t\nctypedef {named[1] if named else 'int'} blas_int\n"
    file = folder / "blas_int.pxi"
    # Writing it anew would have the kernels compiled anew.
    if not file.exists() or file.read_text("utf-8") != ours:
        folder.mkdir(parents=True, exist_ok=True)
        file.write_text(ours, "utf-8")


# Cython's workers may import this file.
if __name__ == "__main__":
    declare_blas_int(GENERATED)
    setup(
        ext_modules=cythonize(
            [extension(SHARED, CORE / "_memoryviews.c")]
            + [extension(".".join(pyx.with_suffix("").parts), pyx) for pyx in KERNELS],
            build_dir="build/checked" if CHECKED else "build/cython",
            include_path=[".", GENERATED.as_posix()],
            nthreads=os.cpu_count(),
            shared_utility_qualified_name=SHARED,
            compiler_directives={
                "language_level": 3,
                "boundscheck": CHECKED,
                "initializedcheck": CHECKED,
                "wraparound": False,
                "cdivision": True,
            },
        ),
        options={"build_ext": {"parallel": os.cpu_count()}},
    )
