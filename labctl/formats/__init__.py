"""Reading and writing files. The extension chooses the format."""

from __future__ import annotations

from pathlib import Path

from labctl.common.lazy import xr
from labctl.formats.touchstone import read_touchstone


def read_file(path: Path) -> xr.Dataset:
    return read_touchstone(Path(path))
