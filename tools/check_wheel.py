"""Test the wheel as cibuildwheel does: in a clean environment, from a copy of ``test-sources``.

Run it as ``make check-wheel``.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["cibuildwheel"]


def main(place: Path) -> int:
    (wheel,) = ROOT.glob("dist/*.whl")
    programs, copy = place / "venv" / "bin", place / "sources"
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    environment["PATH"] = f"{programs}{os.pathsep}{os.environ['PATH']}"
    venv.create(programs.parent, with_pip=True)
    install = [programs / "pip", "install", "--quiet", wheel, *SETTINGS["test-requires"]]
    subprocess.run(install, env=environment, check=True)
    for name in SETTINGS["test-sources"]:
        (copy / name).parent.mkdir(parents=True, exist_ok=True)
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, copy / name)
    return subprocess.call(SETTINGS["test-command"], shell=True, cwd=copy, env=environment)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(main(Path(folder)))
