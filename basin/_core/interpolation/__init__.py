"""Kernels of the trust region on interpolation models."""
