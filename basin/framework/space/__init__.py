"""The user's variables, and their map to those that a method moves in."""
