"""An electro-optic voltage probe: attenuator, VCSEL, fibre and photodetector (Štimac, PhD thesis, Zagreb 2020)."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from labctl.common import units
from labctl.common.clock import Clock
from labctl.common.errors import InputError
from labctl.common.schema import Frequency, Impedance, Number
from labctl.sim_instruments.scenes.base import SCENES, Z0, Phasors, Reals
from labctl.sim_instruments.scenes.circuit import GROUND, Circuit
from labctl.sim_instruments.scenes.networks import behind
from labctl.sim_instruments.scenes.signals import SILENCE, Periodic, emf
from labctl.sim_instruments.scenes.vcsel import Vcsel

_TIP_TO_GROUND, _TIP_TO_TIP = 0.24e-12, 0.01e-12  # 0.13 pF across the tips, and 0.48 pF with both tied
_MID_BAND = np.array([200e6])
_GRID = np.geomspace(1, 2e9, 700)  # on which the paths of a waveform are solved


def _high_pass(frequency: Reals, corner: float) -> Phasors:
    return np.asarray(1j * frequency / (corner + 1j * frequency), complex)


def _leg(ohms: float) -> Circuit:
    circuit = Circuit(["tip", "laser"])
    circuit.branch("outer", "tip", "middle", ohms)
    circuit.branch("shunt", "middle", GROUND, 50)
    circuit.branch("inner", "middle", "laser", ohms)
    return circuit


def _with_tip_capacitance(s: Phasors, frequency: Reals) -> Phasors:
    farads = np.diag([_TIP_TO_GROUND, _TIP_TO_GROUND, 0]) + _TIP_TO_TIP * np.outer([1, -1, 0], [1, -1, 0])
    unit = np.eye(3)  # S + 1 is twice the inverse of 1 + Z0·Y
    added = 1j * np.pi * frequency[:, None, None] * Z0 * farads
    return np.asarray(np.linalg.solve(unit + (s + unit) @ added, s + unit) - unit, complex)


@SCENES.register("voltage-probe")
class VoltageProbe(Vcsel):
    """Ports 1 and 2 are the tips, and 3 is the photodetector. A generator drives tip 1, where channel 1 of a scope
    watches it; channel 2 has the photodetector. The light clips where the laser's current falls to threshold."""

    class Options(Vcsel.Options):
        """A VCSEL behind a balanced attenuator, shared by generator, scope, bias source and analyser."""

        series: Annotated[Impedance, Field(gt=0)] = 1000.0
        """Each of the two resistors in each leg of the attenuator."""
        imbalance: Annotated[Number, Field(gt=-0.5, lt=0.5)] = 0.002
        """How much larger those of the second leg are."""
        attenuation: Annotated[Number, Field(gt=0)] = 500.0
        """The voltage across the tips over that from the photodetector into 50 Ω, at 200 MHz and 4 mA."""
        detector: Annotated[Frequency, Field(gt=0)] = 2e6
        """The photodetector's lower cut-off. A prompt changes it by `simulate: {detector: 10 kHz}`."""

    def __init__(self, options: Options, clock: Clock) -> None:
        super().__init__(options, clock)
        self.cutoff = options.detector
        self._legs = _leg(options.series), _leg(options.series * (1 + options.imbalance))
        self._incident: Reals | None = None  # peak volts from the analyser that is sweeping
        s = self._to_current(_MID_BAND)[0]
        amps_per_volt = (s[2, 0] - s[2, 1]) / (2 + s[0, 0] + s[1, 1] - s[0, 1] - s[1, 0])
        self._volts_per_amp = 1 / abs(amps_per_volt * options.attenuation)

    def device(self, frequency: Reals) -> Phasors:
        s = self._to_current(frequency)
        if self._incident is not None:  # what is left of the fundamental of a sine that is clipped on one side
            spare = np.clip(self._headroom / (np.abs(s[:, 2, :2]) * self._incident[:, None]), 0, 1)
            s[:, 2, :2] *= 0.5 + (np.arcsin(spare) + spare * np.sqrt(1 - spare**2)) / np.pi
        s[:, 2, :2] *= self._from_current(frequency)[:, None]
        return s

    def network(self, analyser: str, frequency: Reals, port_count: int) -> Phasors:
        channels = getattr(self.simulators[analyser], "channels", {}).values()
        sweeps = (channel.stimulus() for channel in channels)
        dbm = next((sweep.power for sweep in sweeps if np.array_equal(sweep.frequency, frequency)), None)
        self._incident = None if dbm is None else np.sqrt(2e-3 * Z0 * 10 ** (dbm / 10))
        try:
            return super().network(analyser, frequency, port_count)
        finally:
            self._incident = None

    def tip_voltage(self, scope_ohms: float = 1e6) -> Periodic:
        """The probe's true input, beside a scope's input of this impedance."""
        reflection = self.device_at([0, 2], _GRID)[:, 0, 0]
        divider = 1 / (1 + Z0 / scope_ohms + (1 - reflection) / (1 + reflection))
        return emf(self, 1).filtered(lambda frequency: np.interp(frequency, _GRID, divider))

    def scope_inputs(self, ohms: Mapping[int, float]) -> dict[int, Periodic]:
        tip = self.tip_voltage(ohms[1])
        if self._headroom <= 0:
            return {1: tip, 2: SILENCE}
        s, detected = self.device_at([0, 2], _GRID), self._from_current(_GRID)
        amps_per_volt = s[:, 1, 0] / (1 + s[:, 0, 0]) / detected
        current = tip.filtered(lambda frequency: np.interp(frequency, _GRID, amps_per_volt))
        if current.cycle.min() < -self._headroom:
            current = Periodic.through(current.frequency, np.maximum(current.cycle, -self._headroom))
        detected *= 2 * ohms[2] / (ohms[2] + Z0)
        return {1: tip, 2: current.filtered(lambda frequency: np.interp(frequency, _GRID, detected, 0, 0))}

    def reconnect(self, request: Mapping[str, Any]) -> None:
        if "detector" in request:
            if (cutoff := units.parse(request["detector"], "Hz")) <= 0:
                raise InputError("a photodetector's lower cut-off must be above zero")
            self.cutoff = cutoff
        if rest := {key: value for key, value in request.items() if key != "detector"}:
            super().reconnect(rest)

    def facts(self) -> dict[str, Any]:
        return {**super().facts(), "detector": self.cutoff}

    @property
    def _headroom(self) -> float:
        return self.bias - self.laser.threshold

    def _to_current(self, frequency: Reals) -> Phasors:
        """S-parameters whose third port gives the junction's current, in amperes for each incident volt."""
        s = self.circuit().s(frequency)
        s[:, 2, :2] *= ((Z0 + 36.5 + 1 / (2j * np.pi * frequency * 440e-12)) / (82 * Z0))[:, None]  # its own detector
        s[:, 2, 2] = 0
        legs = {port: leg.s(frequency) for port, leg in enumerate(self._legs)}
        return _with_tip_capacitance(behind(s, legs), frequency)

    def _from_current(self, frequency: Reals) -> Phasors:
        """Volts into 50 Ω for each ampere."""
        light = super().device(frequency)[:, 2, 0] / self.circuit().s(frequency)[:, 2, 0]
        return np.asarray(self._volts_per_amp * light * _high_pass(frequency, self.cutoff))
