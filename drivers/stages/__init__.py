"""Linear stages and delay lines."""
