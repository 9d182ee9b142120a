"""Evaluation in worker processes that basin starts and owns."""
