"""Print the compiler's arguments for a C or C++ program that includes basin.h."""

import argparse
import sys
import sysconfig
from pathlib import Path

import basin


def _compile_flags() -> list[str]:
    folders = [basin.get_include(), *map(sysconfig.get_path, ("include", "platinclude"))]
    return [f"-I{folder}" for folder in dict.fromkeys(folders)]


def _link_flags() -> list[str]:
    setting = sysconfig.get_config_var
    if sys.platform == "win32":
        return [str(Path(sys.base_prefix, "libs", f"python{setting('py_version_nodot')}.lib"))]
    library = f"-lpython{setting('LDVERSION')}"
    system = f"{setting('LIBS')} {setting('SYSLIBS')}".split()
    folder = setting("LIBDIR")
    if any(Path(folder).glob(f"libpython{setting('LDVERSION')}.[sd][oy]*")):
        return [f"-L{folder}", f"-Wl,-rpath,{folder}", library, *system]
    # With a static Python, the extension modules find its functions in the program itself.
    return [f"-L{setting('LIBPL')}", library, *system, *setting("LINKFORSHARED").split()]


def _main() -> None:
    parser = argparse.ArgumentParser(prog="python -m basin", description=__doc__)
    parser.add_argument("--version", action="version", version=basin.__version__)
    parser.add_argument("--cflags", action="store_true", help="print those for compiling")
    parser.add_argument("--ldflags", action="store_true", help="print those for linking")
    asked = parser.parse_args()
    if not (asked.cflags or asked.ldflags):
        parser.error("give --cflags, --ldflags or both")
    print(*(_compile_flags() if asked.cflags else ()), *(_link_flags() if asked.ldflags else ()))


if __name__ == "__main__":
    _main()
