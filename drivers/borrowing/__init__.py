"""Drivers borrowed from PyMeasure and QCoDeS. Neither is imported until a bench names it.

The borrowed class spells commands and parses replies, and nothing more: it talks through labctl's own link (`port.py`),
and limits, ramps and safety are those of any instrument that is defined in YAML. Start with `definition.py`, then
`driver.py`. What a bench file can reach is decided in `lender.py`, and in the module of each package.
"""
