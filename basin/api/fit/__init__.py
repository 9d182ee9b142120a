"""The front doors for least squares and curve fits."""
