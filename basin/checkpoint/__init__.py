"""A run's file: a journal of every evaluation, and a snapshot of the state to replay it from.

docs/checkpoints.md describes the format, which every later release must be able to read.
"""
