"""RF switches and matrices. `base.py` says what the kind does, and each model how."""
