"""A run's file: every evaluation, and a snapshot of the state to replay them from.

The ``recorder`` is the executor's hooks, and ``replay`` the evaluator that it puts in place.
docs/internals/checkpoint-format.md describes the format, which every later release must read.
"""
