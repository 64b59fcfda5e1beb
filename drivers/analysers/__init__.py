"""Vector network analysers. `base.py` says what the kind does, and each model how."""
