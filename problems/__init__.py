"""Test problems and reference implementations, for both ``tests`` and ``bench``."""
