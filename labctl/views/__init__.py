"""Plots, reports and the live page."""
