"""Confidence intervals that come from fitting again: by profile and by bootstrap."""
