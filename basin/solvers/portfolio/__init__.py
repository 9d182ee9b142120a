"""Several methods that share one budget.

``solver`` advances one ``stage`` at a time, and the ``schedule`` chooses the next from what the
earlier ones found: a ``separable`` search along each ``axis``, a quasi-Newton ``descent``, or
an ``evolution`` by CMA-ES.
"""
