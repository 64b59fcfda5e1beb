"""A bench that stays open between commands, as in a notebook.

`tenancy.py` holds the instruments and changes them by hand. `watch.py` looks after `needs` and guards meanwhile.
`lent_session.py` lends the instruments to a run, and `recording.py` stores a loop that is written in Python.
"""
