"""Random nights on a bench with a transistor, an analyser and a stage, judged from the instruments' side.

`machine.py` makes up the commands and the accidents, `night.py` carries them out, and `witness.py` says what must never
happen. `protections.py` takes labctl's protections out one at a time, to show that each is missed.
"""
