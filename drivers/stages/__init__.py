"""Linear stages and delay lines. `base.py` says what the kind does, and each model how."""
