"""How each method of ``minimize`` is set up from its arguments."""
