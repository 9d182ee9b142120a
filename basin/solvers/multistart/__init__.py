"""Local fits from many starts, side by side."""
