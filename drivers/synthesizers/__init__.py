"""RF synthesizers."""
