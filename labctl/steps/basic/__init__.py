"""The steps of any sequence: setting, waiting, asking, measuring and looping. `set.py` is the shortest."""
