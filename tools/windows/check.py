"""Run the tests on Windows's CPython under Wine, with kernels that MinGW has cross-compiled.

Run it as ``make check-windows``. The arguments go to pytest. Python and the kernels are kept
in ``build/windows``, and only what has changed is made again.
"""

import contextlib
import os
import re
import runpy
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from packaging.requirements import Requirement

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
PLACE = ROOT / "build" / "windows"
PYTHON, TREE = PLACE / "python", PLACE / "tree"
PACKAGES = PYTHON / "Lib" / "site-packages"
GCC, GXX, OBJDUMP = (f"x86_64-w64-mingw32-{tool}" for tool in ("gcc", "g++", "objdump"))
PIP_INSTALL = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
FOR_PYTHON = ["-DMS_WIN64", f"-I{PYTHON / 'include'}", PYTHON / "python311.dll"]

# Wine 8 lacks the complex functions of this library, so NumPy cannot be imported. The wheels are
# made to load a stand-in, whose name is as long so that it can be replaced in place.
MATH, STAND_IN = "api-ms-win-crt-math-l1-1-0.dll", "basin-wine-complex-math-00.dll"
COMPLEX = re.compile(
    r"(c(?:abs|arg|real|imag|exp|log|pow|sqrt|a?(?:sin|cos|tan)h?))([fl]?)|_FCbuild"
)

WINE = {
    "WINEDEBUG": "-all",
    # No offer to download .NET or a browser, no entries in the desktop's menu, and no debugger.
    # The mount manager is asked at each stat(), which doubles the time for Python to start.
    "WINEDLLOVERRIDES": "mscoree,mshtml,winemenubuilder.exe,winedbg.exe,mountmgr.sys=d",
}


def run(*command: object, **options: object) -> str:
    return subprocess.check_output(list(map(str, command)), text=True, **options)


def windows_path(path: Path) -> str:
    return "Z:" + str(path).replace("/", "\\")


def requirements() -> list[str]:
    # pip judges markers by the machine that it runs on, so it would miss these two.
    wanted = ["colorama", "tzdata"]
    for line in run(sys.executable, ROOT / "tools" / "requirements.py", "dev").splitlines():
        requirement = Requirement(line)
        marker, requirement.marker = requirement.marker, None
        if marker is None or marker.evaluate({"sys_platform": "win32"}):
            wanted.append(str(requirement))
    return wanted


def install_python() -> None:
    wanted, installed = requirements(), PYTHON / "requirements.txt"
    if installed.exists() and installed.read_text().splitlines() == wanted:
        return
    shutil.rmtree(PYTHON, ignore_errors=True)
    run(*PIP_INSTALL, "--no-deps", "--no-compile", "--target", PYTHON, "-r", HERE / "python.txt")
    shutil.rmtree(PACKAGES)
    platform = ["--platform", "win_amd64", "--python-version", "3.11", "--only-binary", ":all:"]
    run(*PIP_INSTALL, "--no-compile", "--target", PACKAGES, *platform, *wanted)
    supply_complex_functions()
    installed.write_text("\n".join(wanted))


def supply_complex_functions() -> None:
    names: set[str] = set()
    for module in [*PACKAGES.rglob("*.pyd"), *PACKAGES.rglob("*.dll")]:
        content = module.read_bytes()
        if MATH.encode() not in content:
            continue
        imports = run(OBJDUMP, "-p", module).partition(f"DLL Name: {MATH}")[2].split("\n\n")[0]
        imported = re.findall(r"^\t[0-9a-f]+\s+\d+\s+(\w+)", imports, re.MULTILINE)
        if any(map(COMPLEX.fullmatch, imported)):
            names.update(imported)
            module.write_bytes(content.replace(MATH.encode(), STAND_IN.encode()))
    exports = PLACE / "complex.def"
    exports.write_text("\n".join(["EXPORTS", *map(export_of, sorted(names)), ""]))
    run(GCC, "-shared", "-static-libgcc", HERE / "complex.c", exports, "-o", PYTHON / STAND_IN)


def export_of(name: str) -> str:
    """MinGW's own function if it is a complex one, and otherwise Wine's."""
    match = COMPLEX.fullmatch(name)
    if match is None:
        return f"{name} = ucrtbase.{name}"
    # Microsoft's long double is a double.
    return f"{name} = {match[1]}" if match[2] == "l" else name


@contextlib.contextmanager
def wine_prefix() -> Iterator[None]:
    """A Windows 10 of its own for the programs started meanwhile, which end with it."""
    # It holds a link to the root folder, which tools that search the checkout would follow.
    with tempfile.TemporaryDirectory(prefix="basin-wine-") as prefix:
        os.environ.update(WINE, WINEPREFIX=prefix)
        try:
            subprocess.run(["wine", "winecfg", "-v", "win10"], check=True)
            # There, the C programs that embed Python find them too.
            system = Path(prefix, "drive_c", "windows", "system32")
            shutil.copy(PYTHON / STAND_IN, system)
            if not (primitives := system / "bcryptprimitives.dll").exists():
                run(GCC, "-shared", "-static-libgcc", HERE / "random.c", "-o", primitives)
            # Windows shares each drive under such a name, by which the tests reach a UNC path.
            share = Path(prefix, "dosdevices", "unc", "localhost", "c$")
            share.parent.mkdir(parents=True)
            share.symlink_to(Path(prefix, "drive_c"))
            yield
        finally:
            subprocess.run(["wineserver", "--kill"])
            subprocess.run(["wineserver", "--wait"])


def compile_if_stale(target: Path, sources: list[Path], *command: object) -> None:
    if not target.exists() or target.stat().st_mtime < max(s.stat().st_mtime for s in sources):
        target.parent.mkdir(parents=True, exist_ok=True)
        run(*command, "-o", target)


def compile_kernel(module: Path) -> None:
    """Compile the C that ``make build`` has generated. The vector kernels are as in a wheel."""
    core, source = ROOT / "basin" / "_core", ROOT / "build" / "cython" / module.with_suffix(".c")
    flags = ["-shared", "-static-libgcc", "-O2", "-ffp-contract=off"]
    flags += [f"-I{core}", f"-I{PACKAGES / 'numpy' / '_core' / 'include'}"]
    flags += ["-DNPY_NO_DEPRECATED_API=NPY_2_0_API_VERSION"]
    target = PLACE / "kernels" / module.with_suffix(".pyd")
    sources = [source]
    if module.stem == "vector":
        build = runpy.run_path(str(ROOT / "setup.py"))
        sources.append(Path(build["compile_for_windows"](PLACE / "kernels.obj")))
    compile_if_stale(target, [*sources, *core.rglob("*.h")], GCC, *sources, *flags, *FOR_PYTHON)
    shutil.copy(target, TREE / module.with_suffix(".pyd"))


def compile_for_tests(source: Path) -> None:
    """Compile ahead what the tests would compile themselves, since Wine has no compiler."""
    include = ROOT / "basin" / "include"
    flags = ["-static", "-Wall", "-Wextra", "-Werror", "-ffp-contract=off"]
    if re.search(r"#include .basin\.h", source.read_text("utf-8")):
        suffix, flags = ".exe", [*flags, "-pthread", f"-I{include}", *FOR_PYTHON]
    else:
        suffix, flags = ".dll", [*flags, "-shared"]
    compiler = [GCC, "-std=c99"] if source.suffix == ".c" else [GXX, "-std=c++17"]
    target = PLACE / "compiled" / (source.name + suffix)
    compile_if_stale(target, [source, *include.iterdir()], *compiler, source, *flags)


def build_tree() -> None:
    shutil.rmtree(TREE, ignore_errors=True)
    for name in ("basin", "bench", "docs", "examples", "problems", "tests", "tools"):
        shutil.copytree(ROOT / name, TREE / name, ignore=shutil.ignore_patterns("*.so", "*.pyc"))
    for name in ("CONTRIBUTING.md", "README.md", "LICENSE", "pyproject.toml", "setup.py"):
        shutil.copy(ROOT / name, TREE)
    kernels = [path.relative_to(ROOT) for path in (ROOT / "basin").rglob("*.pyx")]
    kernels.append(Path("basin", "_core", "_memoryviews"))
    sources = [*(ROOT / "tests").rglob("*.c*"), *(ROOT / "examples").rglob("*.c*")]
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        list(threads.map(compile_kernel, kernels))
        list(threads.map(compile_for_tests, [s for s in sources if s.suffix in (".c", ".cpp")]))


def run_tests(arguments: list[str]) -> int:
    nist = Path(os.environ.get("BASIN_NIST_DATA") or ROOT.parent / "shared/data/nist-strd")
    settings = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
    settings |= {
        "WINEPATH": windows_path(PYTHON),
        "BASIN_COMPILED_AHEAD": windows_path(PLACE / "compiled"),
        "BASIN_NIST_DATA": windows_path(nist.resolve()),
    }
    command = ["wine", PYTHON / "python.exe", "-m", "pytest", "-rsfE", *arguments]
    # Python under Wine fails to start on some kinds of standard stream, but never on a pipe.
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, cwd=TREE, env=settings, **pipes) as tests:
        while output := tests.stdout.read1():
            sys.stdout.buffer.write(output)
            sys.stdout.flush()
    return tests.returncode


def main() -> int:
    if missing := [tool for tool in ("wine", "clang", GCC, GXX) if not shutil.which(tool)]:
        sys.exit(
            f"{', '.join(missing)} not found: on Debian, install wine, wine64, clang and "
            "g++-mingw-w64-x86-64-win32"
        )
    PLACE.mkdir(parents=True, exist_ok=True)
    install_python()
    shutil.copy(HERE / "sitecustomize.py", PACKAGES)
    build_tree()
    with wine_prefix():
        return run_tests(sys.argv[1:])


if __name__ == "__main__":
    sys.exit(main())
