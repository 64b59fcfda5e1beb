"""One file for each revision of the schema. A released file never changes."""
