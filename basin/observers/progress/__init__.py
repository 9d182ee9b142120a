"""The display behind ``progress=True``."""
