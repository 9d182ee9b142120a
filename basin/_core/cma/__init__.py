"""The arithmetic of CMA-ES and of its surrogate model."""
