"""Rohde & Schwarz ZNB."""

from labctl.drivers.analysers.rohde_schwarz import RohdeSchwarz
from labctl.drivers.instrument import DRIVERS


@DRIVERS.register("rs-znb")
class RsZnb(RohdeSchwarz):
    """Rohde & Schwarz ZNB vector network analyser."""

    identity_pattern = r"^Rohde.Schwarz,\s*ZNB"
    checked_with = ("scikit-rf ZVA", "RsInstrument")
    setup = ("INIT:CONT:ALL OFF", *RohdeSchwarz.setup)
    raw_query = "CALC1:DATA? NCD"
