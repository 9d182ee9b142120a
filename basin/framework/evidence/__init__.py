"""The evidence that a point is a minimum. Being stuck there is none."""
