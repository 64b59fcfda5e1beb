"""What is on the table: one file per scene, and the physics that they use. Start with `base.py`."""
