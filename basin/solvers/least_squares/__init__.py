"""Methods for nonlinear least squares."""
