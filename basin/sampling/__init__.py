"""What all samplers share. ``sampler`` has the interface, and ``generation`` the usual base.

A sampler is wrapped in a ``run``, which takes values back in any order. Several runs go on side by
side in ``concurrent``, and ``restarts`` replaces those that end. The two ``drivers`` evaluate what
the outermost sampler asks for. ``from_solver`` makes a sampler of any other solver.
"""
