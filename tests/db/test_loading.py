import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from labctl.common.flags import Flag
from labctl.common.samples import Coordinate, Measured, Place, Sample
from labctl.db import StoreError
from support.store import GAP, at, start, sweep, trace, volts

NAN = np.nan


@pytest.fixture
def stored(db):
    def store(*points, **limits):
        with start(db) as writer:
            for places, sample in points:
                writer.add_point("d", places, sample, 0.0)
        return db.load(db.find_dataset(writer.id, "d").id, **limits)

    return store


def test_loops_become_axes_in_order_of_number(stored):
    def places(pair, label, step):
        companions = {"i": Measured(step / 10, "A"), "mode": Measured(f"m{step}"), "count": Measured(step)}
        return [Place("pair", pair, {"pair": Measured(label)}), Place("i", step, companions)]

    values = [complex(NAN, 1), complex(-np.inf, 0.1)]
    cells = [(7, "1-10", 5), (7, "1-10", 2), (0, "1-2", 5), (0, "1-2", 2)]
    data = stored(*((places(*cell), trace([*values, k], [1e9, 2e9, 3e9])) for k, cell in enumerate(cells)))
    expected = xr.Dataset(
        {"s": (("pair", "i", "frequency"), np.reshape([[*values, k] for k in (3, 2, 1, 0)], (2, 2, 3)), {"units": ""})},
        {
            "pair": ("pair", ["1-2", "1-10"], {"units": ""}),
            "i": ("i", [0.2, 0.5], {"units": "A"}),
            "mode": ("i", ["m2", "m5"], {"units": ""}),
            "count": ("i", [2, 5], {"units": ""}),
            "frequency": ("frequency", [1e9, 2e9, 3e9], {"units": "Hz"}),
        },
        {"simulated": 1},
    )
    xr.testing.assert_identical(data, expected)
    assert (data.s[..., 0].imag == 1).all()


@settings(max_examples=20, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.dictionaries(st.tuples(st.integers(0, 3), st.integers(-2, 3)), st.none() | st.floats(), min_size=1))
def test_every_value_lands_in_its_cell_and_the_rest_are_flagged(stored, cells):
    data = stored(*((at(a=a, b=b), GAP if value is None else volts(value)) for (a, b), value in cells.items()))
    rows, columns = (sorted(set(numbers)) for numbers in zip(*cells, strict=True))
    flags = [[16 if (a, b) not in cells else 8 * (cells[a, b] is None) for b in columns] for a in rows]
    assert_array_equal(data.a, np.divide(rows, 10))
    assert data.flags.values.tolist() == flags if np.any(flags) else "flags" not in data
    if any(value is not None for value in cells.values()):
        assert_array_equal(data.v, np.array([[cells.get((a, b)) for b in columns] for a in rows], float))


def test_gaps_first_or_throughout(stored):
    data = stored((at(i=0), GAP), (at(i=1), trace([1j, 2j], [1.0, 2.0])), (at(i=2), volts(1, Flag.OVERLOAD)))
    assert np.isnan(data.s[0].imag).all()
    assert_array_equal(data.v, [NAN, NAN, 1])
    assert data.flags.values.tolist() == [Flag.GAP, Flag.NOT_MEASURED, Flag.OVERLOAD | Flag.NOT_MEASURED]
    assert stored((at(i=0), GAP), (at(i=1), GAP)).flags.values.tolist() == [Flag.GAP] * 2
    assert stored(([], GAP)).flags == Flag.GAP


def test_inner_axes_that_change_are_joined(stored):
    data = stored((at(i=0), trace([1, 2], [10.0, 20.0])), (at(i=1), trace([3, 4, 5], [20.0, 20.0, 5.0])))
    assert_array_equal(data.frequency, [5, 10, 20, 20])
    assert_array_equal(data.s, [[NAN, 1, 2, NAN], [5, NAN, 3, 4]])
    assert_array_equal(data.flags, [[16, 0, 0, 16], [0, 16, 0, 0]])


def test_a_step_whose_value_changes_keeps_both_values(stored):
    odd = [*at(a=1), Place("b", 0, {"b": Measured(0.7, "A")})]
    data = stored((at(a=0, b=0), volts(1.0)), (odd, volts(2.0)))
    assert_array_equal(data.b, [0, 0.7])
    assert_array_equal(data.v, [[1, NAN], [NAN, 2]])
    assert "'b'" in data.attrs["warnings"][0]


def test_two_points_in_one_cell_are_both_kept(stored):
    data = stored((at(i=0), volts(1.0)), (at(i=0), volts(2)), (at(i=1), volts(3)), (at(i=1), volts(4.0)))
    assert data.v.dims == ("i", "occurrence")
    assert_array_equal(data.v, [[1, 2], [3, 4]])
    assert "more than once" in data.attrs["warnings"][0]


def test_different_readings_share_a_cell(stored):
    data = stored((at(i=0), volts(1.0)), (at(i=0), Sample({"state": Measured("locked")})))
    assert dict(data.sizes) == {"i": 1}
    assert {name: data[name].item() for name in data} == {"v": 1.0, "state": "locked"}


def test_a_point_outside_a_loop_gets_no_value_of_that_loop(stored):
    data = stored((at(b=0), volts(1.0)), (at(a=1, b=0), volts(2.0)))
    assert_array_equal(data.a, [NAN, 0.1])
    assert_array_equal(data.v, [[1], [2]])


def test_names_and_units_never_collide(stored):
    data = stored((at(v=1), volts(0.11)), (at(v=2), Sample({"v": Measured(5.0, "W")})))
    assert_array_equal(data.v, [0.1, 0.2])
    assert_array_equal(data.v_measured, [0.11, NAN])
    assert data.v_measured_2.units == "W"


@pytest.mark.parametrize(
    ("places", "sample"),
    [
        (at(i=0) * 2, volts(1.0)),
        (at(frequency=0), trace([1], [1])),
        ([], trace([1, 2], [1])),
        ([], volts(np.ones(2))),
        ([], volts(None)),
        ([], volts(2**70)),
    ],
)
def test_a_point_that_could_not_be_loaded_is_refused(db, writer, places, sample):
    with pytest.raises(StoreError, match="cannot store"):
        writer.add_point("d", places, sample, 0.0)
    assert db.run("last").points == 0


def test_an_axis_changed_in_place_is_noticed(db, writer):
    axis = np.array([1.0, 2.0])
    for number in range(2):
        writer.add_point("d", at(i=number), Sample({"s": Measured(axis, "", (Coordinate("f", axis),))}), 0.0)
        axis += 1
    assert_array_equal(db.load(1).s, [[1, 2, NAN], [NAN, 2, 3]])


def test_attributes_and_times(db):
    writer = start(db, simulated=False)
    writer.describe_dataset("iv", {"ports": 4})
    assert db.load(1).identical(xr.Dataset(attrs={"ports": 4, "simulated": 0}))
    sweep(writer, [3, 1])
    writer.describe_dataset("iv", {"load": "open"})
    assert db.load(1).attrs == {"ports": 4, "load": "open", "simulated": 0}
    assert list(db.load(1)) == ["v"]
    assert_array_equal(db.point_times(1), [1, 3])


def test_a_preview_is_a_coarser_grid(db, writer):
    for a, b in np.ndindex(3, 100):
        writer.add_point("map", at(a=a, b=b), volts(a * 100.0 + b), 0.0)
        writer.add_point("other", at(n=a * 100 + b), volts(0.0), 0.0)
    whole, preview = db.load(1), db.load(1, most_points=30)
    xr.testing.assert_equal(preview, whole.isel(b=slice(None, None, 10)))
    assert preview.attrs["thinned_from"] == 300
    assert db.load(1, most_points=300).identical(whole)
    assert 5 < db.load(2, most_bytes=400).v.size < 20


def test_any_dataset_round_trips(db, writer, monkeypatch):
    monkeypatch.setattr("labctl.db.writer.CHUNK_BYTES", 50)
    data = xr.Dataset(
        {
            "s": (("f", "port"), np.array([[1j, NAN, 2], [np.inf, -0.0, 3]]).T, {"units": "", "limit": np.inf}),
            "ok": ("f", [True, False, True]),
            "flags": ("f", np.array([0, 8, 256], ">u2")),
            "word": ((), "Ω"),
            "objects": ("port", np.array(["a", "µ b"], object)),
            "none": ("empty", np.empty(0, np.float32)),
        },
        {"f": ("f", [1.0, 2.0, 2.0], {"units": "Hz"}), "port": ["d1", ""], "z0": ("port", [100, 25]), "bias": 0.004},
        {"simulated": np.int64(1), "pairs": [[1, 2]], "nested": {"a": None}},
    )
    loaded = db.load(writer.add_dataset("d", data, kind="raw").id)
    xr.testing.assert_identical(loaded, data)
    assert (loaded.ok.dtype, loaded.flags.dtype, loaded.none.dtype) == (bool, np.uint16, np.float32)
    assert loaded.s.values.flags.writeable
    for bad in (xr.Dataset({"x": ("n", [object()])}), xr.Dataset(attrs={"x": object()})):
        with pytest.raises(StoreError, match="cannot store"):
            writer.add_dataset("bad", bad, kind="raw")
    assert len(db.datasets("last")) == 1
