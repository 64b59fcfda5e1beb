"""Keeps a bench safe whatever becomes of the process that runs it.

Start with `shutdown.py` (making instruments safe) and `holds.py` (who has them). `guardian.py` watches the engine from
a process of its own, and calls `rescue.py`.
"""
