"""Removing fixtures that are known only back to back."""

from __future__ import annotations

from typing import Self

import numpy as np
from pydantic import model_validator

from labctl.analysis import fixtures
from labctl.analysis.heuristics import Check, Findings
from labctl.analysis.networks import cascade, renormalize
from labctl.common.arrays import Array
from labctl.common.errors import InputError
from labctl.common.lazy import xr
from labctl.common.units import show
from labctl.datasets import s_parameters
from labctl.operations.base import OPERATIONS, Context, Input
from labctl.operations.grids import onto
from labctl.operations.networks.deembed import Removal, take_off
from labctl.operations.traces import Ports, port_indices

_FEWEST_POINTS = 10
_FEWEST_TURNS = 2  # with less phase than this, the two ends of the thru blur together in time
_MOST_RESIDUAL = 0.1


@OPERATIONS.register("two_x_thru")
class TwoXThru(Removal):
    """Split a measurement of two fixtures back to back (IEEE 370), and remove the halves."""

    thru: Input
    """The 2x-thru: a two-port, swept evenly from about one step above DC."""
    left: Ports | None = None
    """The ports that have the half at the thru's port 1. With neither key, a two-port loses both halves."""
    right: Ports | None = None
    """The ports that have the half at the thru's port 2."""

    @model_validator(mode="after")
    def _sides_differ(self) -> Self:
        if both := {*map(str, self.left or ())} & {*map(str, self.right or ())}:
            raise InputError(f"port {min(both)} is both left and right")
        return self

    def remove(self, s: xr.DataArray, context: Context) -> tuple[xr.DataArray, Array, Findings]:
        sides = [port_indices(s, side or ()) for side in (self.left, self.right)]
        if not any(sides):
            if s.sizes["port_out"] != 2:
                raise InputError(f"say which ports of {self.input} have fixtures, with left and right")
            sides = [[0], [1]]
        thru = s_parameters(context.get(self.thru), 2).sortby("frequency")
        z0 = float(thru["z0"].values[0].real)
        thru = thru.copy(data=renormalize(thru.values, thru["z0"].values, z0))
        halves, turns = self._split(thru, z0)
        thru, *both = (onto(thru.copy(data=x), s["frequency"], context, str(self.thru)) for x in (thru.values, *halves))
        pieces = [
            ([port], half.copy(data=renormalize(half.values, z0, s["z0"].values[port])))
            for half, ports in zip(both, sides, strict=True)
            for port in ports
        ]
        s, device, findings = take_off(s, pieces)
        rebuilt = cascade(both[0].values, both[1].values[..., ::-1, ::-1])
        unlike = np.abs(rebuilt[..., 1, 0] / thru.values[..., 1, 0] - 1) > _MOST_RESIDUAL
        sweeps = tuple(range(unlike.ndim - 1))
        findings[Check.SPLIT] = {
            "the halves do not add up to the 2x-thru": fixtures.bridge(unlike.any(sweeps)),
            "the 2x-thru is too short to split; sweep it to a higher frequency": np.array(turns < _FEWEST_TURNS),
        }
        return s, device, findings

    def _split(self, thru: xr.DataArray, z0: float) -> tuple[Array, float]:
        """Both halves of every sweep, and the turns of phase through the thru at its highest frequency."""
        frequency, sweeps = thru["frequency"].values, thru.values.reshape(-1, *thru.shape[-3:])
        if frequency.size < _FEWEST_POINTS or not np.diff(frequency).all() or not np.isfinite(sweeps).all():
            raise InputError(
                f"the 2x-thru {self.thru} needs {_FEWEST_POINTS} or more frequencies, without gaps or repeats"
            )
        if np.median(np.abs(sweeps[..., 1, 0])) < 0.01 or not sweeps[..., [0, 1], [1, 0]].all():
            raise InputError(f"{self.thru} hardly transmits, so it is not a 2x-thru")
        delay = fixtures.delay_of(frequency, sweeps[0, :, 1, 0])
        widest = max(frequency[0], np.diff(frequency).max())
        if not 0 <= delay * widest < 0.25:
            needed = f" below {show(0.25 / delay, 'Hz', 3)}" if delay > 0 else " lower"
            raise InputError(
                f"the 2x-thru {self.thru} is swept too coarsely to split: its start and step must be{needed}"
            )
        halves = np.stack([fixtures.split_thru(frequency, sweep, z0) for sweep in sweeps], 1)
        return halves.reshape(2, *thru.shape), delay * frequency[-1]
