"""Data profiles on CUTEst: ``python -m bench.cutest``."""
