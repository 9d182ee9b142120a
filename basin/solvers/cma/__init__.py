"""CMA-ES.

The update itself, with the equation numbers of Hansen's tutorial, is ``Gaussian.adapt`` in
``basin/_core/cma/gaussian.pyx``. Its constants are in ``parameters``. Read those two first.

``sampler`` puts that distribution behind the interface of ``basin.sampling``, from which it gets
bounds, constraints, restarts and workers. ``solver`` has the options. ``integers``, ``noise`` and
``surrogate`` are parts that options add. ``inject`` and ``pagmo`` are methods of their own.
"""
