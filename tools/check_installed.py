"""Check an installation without extras: its files, its workers, and what it says is missing."""

import os
import sys
from collections.abc import Callable
from pathlib import Path

import basin


def complaint_of(work: Callable[[], object]) -> str:
    try:
        work()
    except ImportError as error:
        return str(error)
    return "no complaint"


package = Path(basin.__file__).parent
assert package.is_relative_to(sys.prefix), f"{package} is not an installed copy"
kernels = [
    path.with_name(f"{path.name.split('.')[0]}.pyi") for path in package.glob("_core/*/*.so")
]
wanted = ["py.typed", "include/basin.h", "include/basin.hpp", *kernels]
missing = [name for name in wanted if not (package / name).exists()]
assert kernels and not missing, f"the installation lacks {missing or 'its kernels'}"

result = basin.minimize(lambda x: os.getpid(), [0.0], max_iter=1, n_jobs=2, history=True)
assert result.fun != os.getpid(), "no worker process took part"

assert "[plot]" in complaint_of(lambda: basin.plot.run(result))
assert "[dask]" in complaint_of(lambda: basin.minimize(sum, [0.0], n_jobs=2, backend="dask"))
