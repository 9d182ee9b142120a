"""Methods that find the minimum nearest to their start."""
