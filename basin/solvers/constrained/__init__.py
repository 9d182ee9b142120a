"""Methods that meet constraints by solving a sequence of problems without them."""
