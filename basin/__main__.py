"""Show a checkpoint, or print the compiler's arguments for a program that includes basin.h."""

import argparse
import io
import sys
import sysconfig
from pathlib import Path

import basin
from basin import _extras
from basin.framework.text import inert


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


def _show(file: str, picture: str | None) -> None:
    from basin import plot
    from basin.api.show import account_of
    from basin.checkpoint.file import path_of

    path = path_of("the checkpoint", file)
    if picture is not None and Path(picture).exists() and path.exists() and path.samefile(picture):
        raise ValueError(f"--plot would overwrite the checkpoint {path}: name another file")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    print(account_of(path), flush=True)
    if picture is not None:
        _extras.require("matplotlib", extra="plot", purpose="--plot").use("agg")
        # Without a suffix, matplotlib would add one to the name.
        plot.run(path).savefig(picture, format=Path(picture).suffix[1:].lower() or "png")


def _main() -> None:
    parser = argparse.ArgumentParser(prog="python -m basin", description=__doc__)
    parser.add_argument("--version", action="version", version=basin.__version__)
    parser.add_argument("--cflags", action="store_true", help="print those for compiling")
    parser.add_argument("--ldflags", action="store_true", help="print those for linking")
    about = "print how the run in a checkpoint stands, also while it is going"
    show = parser.add_subparsers(dest="command").add_parser("show", help=about, description=about)
    show.add_argument("checkpoint", help="a file such as run.db, which is not changed")
    show.add_argument("--plot", metavar="FILE", help="also draw the run, as in run.png or run.pdf")
    asked = parser.parse_args()
    if bool(asked.command) == (asked.cflags or asked.ldflags):
        parser.error("give --cflags, --ldflags or both, or else show and a checkpoint")
    if asked.command:
        try:
            _show(asked.checkpoint, asked.plot)
        except (OSError, ValueError, ImportError) as error:
            sys.exit(f"{parser.prog} show: {inert(str(error))}")
        return
    print(*(_compile_flags() if asked.cflags else ()), *(_link_flags() if asked.ldflags else ()))


if __name__ == "__main__":
    _main()
