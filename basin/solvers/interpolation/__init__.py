"""A trust region on quadratic interpolation models, which needs no derivatives."""
