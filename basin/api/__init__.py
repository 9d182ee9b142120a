"""The front doors: they check friendly arguments and hand them to the framework."""
