"""The steps of any sequence: setting, waiting, asking, measuring and looping. `wait.py` is the shortest."""
