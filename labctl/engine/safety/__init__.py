"""Keeps a bench safe whatever becomes of the process that runs it.

Start with `custody.py`, the owner of what may be on. It keeps its notes in `holds.py` and `bars.py`, and switches off
through `shutdown.py`. `guardian.py` watches the engine from a process of its own, and calls `rescue.py`.
"""
