"""A sample's transmission, from scans with and without it."""

from __future__ import annotations

from labctl.common.lazy import xr
from labctl.datasets import add_flags, flags_of, unit_of, with_unit
from labctl.operations.base import OPERATIONS, Context, Input
from labctl.operations.sampling.pulse_figures import figures_of
from labctl.operations.sampling.scans import Scan, matched
from labctl.operations.sampling.spectra import Dividing, name_bands


@OPERATIONS.register("scan_ratio")
class ScanRatio(Dividing):
    """The complex `ratio` of a scan's spectrum to a reference scan's, and the `peak_delay` between them.
    The two may start at different delays and differ in step and length. Where the reference is weak, it is NaN."""

    input: Input
    """The scan with the sample."""
    reference: Input
    """The scan without it, on the same time origin."""

    def compute(self, context: Context) -> xr.Dataset:
        scans = [Scan.of(context.get(source)) for source in (self.input, self.reference)]
        frequency = self.frequencies(*scans)
        spectra = [scan.spectra(context, frequency, [scan.main]) for scan in scans]
        sample, reference = matched(*(data[scan.main] for data, scan in zip(spectra, scans, strict=True)))
        above, below = (unit_of(scan.data[scan.main]) for scan in scans)
        late, early = (figures_of(scan)["peak_time"] for scan in scans)
        ratio = sample / reference
        if not context.drawing and (weak := self.weak(reference)).any():
            # Left blank and not flagged, because a flag would speak for peak_delay too.
            ratio = ratio.where(~weak)
            context.warn(f"the reference is over {self.dynamic_range:g} dB down at {name_bands(weak)}; no ratio there")
        ratio = with_unit(ratio, "" if above == below else f"{above or 1}/{below or 1}")
        result = xr.Dataset({"ratio": ratio, "peak_delay": with_unit(late - early, "s")})
        for data in spectra:
            result = add_flags(result, flags_of(data))
        return result
