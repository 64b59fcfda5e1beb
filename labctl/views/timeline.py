"""A dataset against the times at which its points were taken."""

from __future__ import annotations

import numpy as np

from labctl.common.errors import InputError
from labctl.common.lazy import xr
from labctl.db.grid import TIMESTAMP

RUN_TIME = "time_in_run"


def against_time(data: xr.Dataset, started: float) -> xr.Dataset:
    """Its loops become one axis, in seconds since `started`. The dataset must have been loaded with its times."""
    times = data[TIMESTAMP]
    if not times.ndim:
        raise InputError("there is only one time to draw against")
    order = np.argsort(times.values, axis=None)[: int(np.isfinite(times.values).sum())]
    places = zip(times.dims, np.unravel_index(order, times.shape), strict=True)
    data = data.isel({loop: xr.Variable(RUN_TIME, numbers) for loop, numbers in places})
    seconds = data[TIMESTAMP].values - started
    return data.drop_vars(TIMESTAMP).assign_coords({RUN_TIME: (RUN_TIME, seconds, {"units": "s"})})
