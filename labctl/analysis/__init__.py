"""Pure array maths. Every function maps over leading axes.

Start with `networks.py`, on which the other modules here build. Each folder serves the operations' folder of its name.
"""
