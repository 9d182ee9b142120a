"""The maps between the user's variables and those that a method moves in."""
