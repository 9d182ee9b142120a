"""Several methods that share one budget, one archive of evaluations and each round of workers.

Begin with ``plan.py``, which has the rule for sharing. Each kind of search is a ``regime.py``:
those of the ``opening``, of ``evolution``, the ``descents``, and those for ``noise``.
"""
