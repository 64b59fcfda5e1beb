"""Loading a sweep of traces, and the size of its file."""

from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from benchmarks.free_instrument import FREQUENCY, TRACE, free_sweep
from benchmarks.harness import Row, listed, medians, show, timed
from labctl.db import Database

_TRACES = 2000


def load(database: Path) -> xr.Dataset:
    with Database(database, read_only=True) as store:
        return store.load(store.find_dataset("last", "data").id)


def _qcodes_store(database: Path) -> None:
    """A trace as one array, which is its quickest and smallest form."""
    from benchmarks.peers import qcodes_measurement

    with qcodes_measurement(database) as measurement:
        measurement.register_custom_parameter("current").register_custom_parameter("frequency", paramtype="array")
        measurement.register_custom_parameter("trace", paramtype="array", setpoints=["current", "frequency"])
        measurement.set_shapes({"trace": (_TRACES, TRACE.size)})
        with measurement.run(in_memory_cache=False) as saver:
            for current in np.linspace(1e-3, 7e-3, _TRACES):
                saver.add_result(("current", current), ("frequency", FREQUENCY), ("trace", TRACE))


def _qcodes_load(database: Path, form: str) -> None:
    from qcodes.dataset import connect, load_by_id

    with closing(connect(database)) as connection:
        getattr(load_by_id(1, connection), form)()


def rows(folder: Path) -> Iterator[Row]:
    ours, theirs = folder / "labctl.db", folder / "qcodes.db"
    free_sweep(ours, _TRACES, "trace")
    _qcodes_store(theirs)
    assert np.array_equal(load(ours)["bias.trace"], np.tile(TRACE, (_TRACES, 1)))
    sides = {
        "labctl": partial(timed, load, ours),
        "QCoDeS as arrays": partial(timed, _qcodes_load, theirs, "get_parameter_data"),
        "as xarray": partial(timed, _qcodes_load, theirs, "to_xarray_dataset"),
    }
    times = medians(sides)
    own = times.pop("labctl")
    gain, what = min(times.values()) / own, "Loading 2,000 traces of 1,601 points"
    yield Row(what, "≥ 3× faster than QCoDeS", f"{show(own)} as xarray: {gain:.1f}×", listed(times), gain >= 3)
    size, their_size = (
        sum(file.stat().st_size for file in folder.glob(f"{database.name}*")) / (_TRACES * TRACE.nbytes)
        for database in (ours, theirs)
    )
    yield Row("The size of their file", "≤ 1.1× the payload", f"{size:.2f}×", f"QCoDeS {their_size:.2f}×", size <= 1.1)
