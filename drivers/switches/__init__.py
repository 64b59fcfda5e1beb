"""RF switches and matrices."""
