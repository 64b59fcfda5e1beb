"""Lock-in amplifiers. `base.py` says what the kind does, and each model how."""
