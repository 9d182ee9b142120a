"""Settings of the whole test suite."""

import os

from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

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
# Hypothesis would also draw the literals of whichever modules happen to be imported, so that a
# test's examples would depend on the tests before it. It has no setting for this.
if hasattr(providers, "_local_constants"):
    providers._get_local_constants = lambda: providers._local_constants
