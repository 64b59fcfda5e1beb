"""Plots, reports and the live page."""

from labctl.views.choice import picture_of
from labctl.views.drawing import picture_file, save_plot
from labctl.views.picture import Picture, View

__all__ = ["Picture", "View", "picture_file", "picture_of", "save_plot"]
