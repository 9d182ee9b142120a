"""The methods, one a module, each with its own small state."""
