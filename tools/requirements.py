"""Print the packages that one task needs, as pyproject.toml has them, for ``pip install -r``.

The argument is the name of an extra or a dependency group, ``build``, or ``oldest`` for the
lowest version of each run-time dependency. basin itself is left out, so nothing is compiled.
"""

import re
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

SETTINGS = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
PROJECT = SETTINGS["project"]
GROUPS = {
    "build": SETTINGS["build-system"]["requires"],
    "oldest": [line.replace(">=", "==") for line in PROJECT["dependencies"]],
    **PROJECT["optional-dependencies"],
    **SETTINGS["dependency-groups"],
}


def requirements(group: str) -> Iterator[str]:
    for line in GROUPS[group]:
        if own := re.fullmatch(rf"{PROJECT['name']}\[(.*)\]", line):
            for extra in own[1].split(","):
                yield from requirements(extra.strip())
        else:
            yield line


if __name__ == "__main__":
    print(*PROJECT["dependencies"], *requirements(sys.argv[1]), sep="\n")
