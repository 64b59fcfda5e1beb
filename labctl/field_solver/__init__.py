"""An external electro-optic probe's table, solved by the outside program openEMS.

`geometry`, `mesh` and `model` describe the problem, `openems` runs it, `terms` reads S11, S21 and H from the voltages
that it recorded, `solving` does all that over a grid, and `table` writes the result.
x runs along the line, y across it and z up, in metres.
"""
