"""The arithmetic of analyser calibration: error models, solvers, and the checks that say when to trust them.

Start with `terms.py`.
"""
