"""Lock-in amplifiers."""
