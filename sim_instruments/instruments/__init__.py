"""One file per model, over the parser and the physics that its kind shares. Start with `base.py` and `scpi.py`."""
