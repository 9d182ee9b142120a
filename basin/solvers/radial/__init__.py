"""A search for tiny budgets, which is a part of other methods and none by itself.

The ``sampler`` chooses each point by a radial-basis ``model`` of the points in its ``archive``.
"""
