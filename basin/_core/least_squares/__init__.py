"""The linear models and the trust region of a fit."""
