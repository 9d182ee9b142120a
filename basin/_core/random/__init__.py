"""The random number generator."""
