"""Calls of the user's functions, and memory that processes share."""
