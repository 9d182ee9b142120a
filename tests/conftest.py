"""Settings of the whole test suite."""

import os

from hypothesis import HealthCheck, settings

# Plots are drawn without a screen, also in the programs that tests start.
os.environ["MPLBACKEND"] = "Agg"

# Property tests draw the same examples every time, however busy the machine is.
settings.register_profile(
    "basin",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("basin")
