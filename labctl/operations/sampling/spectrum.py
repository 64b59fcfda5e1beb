"""From time to frequency."""

from __future__ import annotations

from typing import Annotated

import numpy as np
from pydantic import Field

from labctl.analysis.sampling import fourier
from labctl.common.errors import InputError
from labctl.common.lazy import xr
from labctl.common.schema import Frequency
from labctl.common.units import show
from labctl.operations.base import OPERATIONS, Context, Input, Operation
from labctl.operations.sampling._scans import Scan


@OPERATIONS.register("spectrum")
class Spectrum(Operation):
    """The Fourier transform of each signal along `delay` or `time`, in V/Hz, with phase referred to t = 0."""

    input: Input
    """The waveform. Its steps may be unequal or falling."""
    up_to: Annotated[Frequency, Field(gt=0)] | None = None
    """The highest frequency; by default half the sampling rate."""
    step: Annotated[Frequency, Field(gt=0)] | None = None
    """The frequency step; by default one over the scan's length. A finer one interpolates."""

    def compute(self, context: Context) -> xr.Dataset:
        scan = Scan.of(context.get(self.input))
        highest = self.up_to or scan.highest_frequency
        if highest > scan.highest_frequency * (1 + 1e-6):
            raise InputError(f"up_to is beyond half the sampling rate, {show(scan.highest_frequency, 'Hz')}")
        step = self.step or fourier.own_frequencies(scan.time)[1]
        count = int(highest / step * (1 + 1e-9)) + 1
        if count > fourier.MOST_SAMPLES:
            raise InputError(f"that would be {count} frequencies; give a coarser step or a lower up_to")
        spectra = scan.spectra(context, step * np.arange(count))
        return spectra.assign_attrs(time_start=float(scan.time[0]))
