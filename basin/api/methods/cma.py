"""``method="cma-es"``."""

from basin.api.methods.sampling import method_of
from basin.solvers.cma.solver import CmaEs

METHODS = {"cma-es": method_of(CmaEs, evaluate_mean=False)}
