"""Turns a batch of points into values: serially, vectorised, or on workers."""
