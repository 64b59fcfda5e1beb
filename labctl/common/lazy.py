"""Heavy libraries that load on first use, so that `labctl check` and `--help` start quickly.

A module that takes them from here needs `from __future__ import annotations`. SciPy needs no entry: after
`import scipy`, its subpackages load on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

__all__ = ["skrf", "xr"]


class _OnFirstUse:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        value = getattr(importlib.import_module(self._name), attribute)
        setattr(self, attribute, value)
        return value


if TYPE_CHECKING:
    import skrf
    import xarray as xr
else:
    skrf = _OnFirstUse("skrf")
    xr = _OnFirstUse("xarray")
