"""Several methods that share one budget.

The ``plan`` is a sampler that runs one ``stage`` at a time, and chooses the next from what the
earlier ones found: a ``separable`` search along each ``axis``, a descent by BFGS, or CMA-ES.
"""
