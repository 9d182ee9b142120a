"""How many cores this process may use."""

import os

from joblib import cpu_count


def usable_cores() -> int:
    """joblib's count, which heeds affinity and cgroups, within what Slurm has allotted.

    Not every cluster binds a job to its cores, and then only the environment tells.
    """
    names = ["SLURM_CPUS_ON_NODE"]
    if "SLURM_STEP_ID" in os.environ:  # under srun, the other tasks have their share of the node
        names.append("SLURM_CPUS_PER_TASK")
    allotted = [int(text) for name in names if (text := os.environ.get(name, "")).isdecimal()]
    return max(min([cpu_count(), *allotted]), 1)
