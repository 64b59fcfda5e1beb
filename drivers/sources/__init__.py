"""DC sources."""
