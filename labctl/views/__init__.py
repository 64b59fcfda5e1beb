"""Plots, reports and the live page."""

from labctl.views.choice import picture_of
from labctl.views.drawing import save_picture, save_plot
from labctl.views.picture import Picture, View

__all__ = ["Picture", "View", "picture_of", "save_picture", "save_plot"]
