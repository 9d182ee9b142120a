"""CMA-ES, as parts that compose.

``solver`` evaluates what a ``search`` asks for. A search keeps one or more ``run`` going and
restarts them. A run draws ``candidates`` from its ``distribution``, takes them through the
``domain`` and the ``screen``, and adapts to their ranking.
"""
