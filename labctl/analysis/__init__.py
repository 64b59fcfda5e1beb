"""Pure array maths. Every function maps over leading axes."""
