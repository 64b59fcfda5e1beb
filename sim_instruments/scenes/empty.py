"""A table with nothing on it."""

from labctl.sim_instruments.scenes.base import SCENES, Scene


@SCENES.register("empty")
class Empty(Scene):
    """No device: analyser ports are open, sources drive 100 Ω, and lock-ins see only noise."""
