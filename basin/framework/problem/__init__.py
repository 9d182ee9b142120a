"""The wrapper through which solvers evaluate, with its budget and its log."""
