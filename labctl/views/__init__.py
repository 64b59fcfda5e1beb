"""Plots, reports and the live page.

Start with `picture.py` (a plot as data); `choice.py` makes one of a dataset, and `drawing.py` draws it. `web.py` serves
the page.
"""

from labctl.views.choice import picture_of
from labctl.views.drawing import picture_file, save_plot
from labctl.views.picture import Picture, View

__all__ = ["Picture", "View", "picture_file", "picture_of", "save_plot"]
