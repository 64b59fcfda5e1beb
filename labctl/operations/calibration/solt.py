"""Two-port calibration from known standards."""

from __future__ import annotations

from typing import ClassVar, Self

import numpy as np
from pydantic import model_validator

from labctl.analysis.calibration import checks
from labctl.analysis.calibration.solvers import solve_solt
from labctl.analysis.calibration.terms import Terms, by_port, transmissions
from labctl.analysis.heuristics import Check, Failures, Findings
from labctl.common.arrays import Array
from labctl.common.lazy import xr
from labctl.operations.base import OPERATIONS, Context, Input
from labctl.operations.calibration.definitions import Definition, Kind, Standard, StandardPair
from labctl.operations.calibration.readings import Readings
from labctl.operations.calibration.record import Calibration


class BothPortsKnown(Calibration):
    """A calibration with an open, a short and a match on each port."""

    open: StandardPair
    """The open."""
    short: StandardPair
    """The short."""
    match: StandardPair
    """The matched load."""

    def _kit(self) -> dict[Kind, StandardPair]:
        return {"open": self.open, "short": self.short, "match": self.match}

    @model_validator(mode="after")
    def _definitions_fit(self) -> Self:
        for kind, pair in self._kit().items():
            for definition in pair.definitions():
                definition.check(kind)
        return self

    def read(
        self, context: Context, measured: list[Input], definitions: list[Definition]
    ) -> tuple[Readings, list[Array], list[Array]]:
        """All inputs with these further ones, and the measured and the ideal reflections."""
        kit = self._kit()
        readings = Readings(
            context,
            self.z0,
            [*(source for pair in kit.values() for source in pair.sources()), *measured],
            [*(definition for pair in kit.values() for definition in pair.definitions()), *definitions],
        )
        ideal = [by_port(*(readings.defined(d, kind) for d in kit[kind].definitions())) for kind in kit]
        return readings, [readings.both_ports(pair) for pair in kit.values()], ideal

    def check_reflections(self, measured: list[Array], ideal: list[Array], terms: Terms) -> Failures:
        return checks.check_reflections(list(self._kit()), np.array(measured), np.array(ideal), terms, "12")

    def polarity(self, measured: list[Array], ideal: list[Array], terms: Terms, frequency: Array) -> Failures:
        """Every standard fits as well with the open and the short swapped on both ports."""
        verdicts = [checks.seems_swapped(np.array(measured)[..., [p]], np.array(ideal)[..., [p]]) for p in (0, 1)]
        inverted = checks.inverted_ports(terms, frequency).all() and verdicts != [False, False]
        return {checks.SWAPPED: np.array(inverted or all(verdicts))}


@OPERATIONS.register("tosm")
@OPERATIONS.register("solt")
class Solt(BothPortsKnown):
    """Two-port calibration from a known open, short, match and thru; `solt` and `tosm` are the same.
    After Marks, "Formulations of the basic vector network analyzer error model including switch-terms" (1997)."""

    method: ClassVar[str] = "solt"

    thru: Standard
    """The thru, which is flush unless defined."""
    isolation: Input | None = None
    """A two-port measurement with both ports matched, to remove leakage."""

    @model_validator(mode="after")
    def _thru_fits(self) -> Self:
        self.thru.definition.check("thru")
        return self

    def solve(self, context: Context) -> xr.Dataset:
        others = [source for source in (self.thru.measured, self.isolation) if source]
        readings, measured, ideal = self.read(context, others, [self.thru.definition])
        leakage = transmissions(readings.network(self.isolation, 2)) if self.isolation else np.zeros(2)
        thru = readings.network(self.thru.measured, 2)
        terms = solve_solt(measured, ideal, thru, readings.defined(self.thru.definition, "thru"), leakage)
        findings: Findings = {}
        if not context.drawing:
            frequency = readings.frequency
            swapped = self.polarity(measured, ideal, terms, frequency) | checks.check_one_port_swap(terms, frequency)
            findings = {
                Check.STANDARDS: self.check_reflections(measured, ideal, terms),
                Check.THRU: checks.check_thru(terms),
                Check.POLARITY: swapped,
                Check.RESIDUALS: checks.check_closure(terms, self.tolerance),
            }
        return self.record(terms, "12", readings, findings, context)
