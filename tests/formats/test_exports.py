import csv
import re
import shutil
import subprocess

import numpy as np
import openpyxl
import pytest
import scipy.io
import xarray as xr
from skrf.io import Mdif, Touchstone

from labctl.common.errors import InputError, LabctlError
from labctl.common.flags import Flag
from labctl.datasets import flags_of, network
from labctl.formats import read_file, write_file

FREQUENCY = [1e9 / 3, 1e9, 2e9]


def device(ports, /, *sweep, **options):
    values = np.random.default_rng(1).normal(size=(*sweep, 3, ports, 2 * ports)).view(complex)
    like = xr.DataArray([0, 0], {"bias.current": ("bias.current", [0.004, 0.002], {"units": "A"})}, "bias.current")
    return network(values, FREQUENCY, like=like if sweep else None, **options)


def sweep(ports=2):
    data = device(ports, 2).assign_attrs(simulated=1)
    data["bias.voltage"] = ("bias.current", [1.9, 1.8], {"units": "V"})
    return data.assign(flags=("bias.current", np.array([0, Flag.OVERLOAD | Flag.UNLOCKED], np.uint16)))


def rows_of(path):
    return list(csv.DictReader(path.read_text("utf-8").splitlines()))


@pytest.mark.parametrize("ports", [1, 2, 3, 5])
@pytest.mark.parametrize("version", [1, 2])
def test_touchstone_keeps_every_bit(tmp_path, ports, version):
    data = device(ports, z0=75.0 if version == 1 else 50.0 + np.arange(ports)).assign_attrs(simulated=1)
    (path,) = write_file(data, tmp_path / (f"a.S{ports}P" if version == 1 else "a.ts"))
    theirs = Touchstone(path)
    for found, expected in ((theirs.s, data.s), (theirs.f, FREQUENCY), (theirs.z0[0], data.z0)):
        np.testing.assert_array_equal(found, expected)
    assert "SIMULATED" in theirs.comments
    xr.testing.assert_identical(read_file(path), data)


def test_the_mixed_mode_order_is_stated(tmp_path):
    data = device(3, ports=["d1", "c1", "s2"], z0=[100.0, 25.0, 50.0]).assign_attrs(port_map=["D1,3", "C1,3", "S2"])
    told = []
    for name in ("a.s3p", "a.ts"):
        xr.testing.assert_identical(read_file(*write_file(data, tmp_path / name, warn=told.append)), data)
    assert len(told) == 1
    assert "single-ended ports of 50/50/50 ohm, not 100/25/50 ohm; use .ts" in told[0]
    assert "[Mixed-Mode Order] D1,3 C1,3 S2" in Touchstone(tmp_path / "a.s3p").comments
    theirs = Touchstone(tmp_path / "a.ts")
    assert (theirs.port_modes.tolist(), theirs.z0[0].tolist()) == (["D", "S", "C"], [100, 50, 25])
    np.testing.assert_array_equal(theirs.s, data.s[:, [0, 2, 1], [0, 2, 1]])


def test_a_measured_standard_is_a_network_and_says_that_it_is_raw(tmp_path):
    theirs = Touchstone(*write_file(device(2).rename(s="vna.raw"), tmp_path / "thru.s2p"))
    np.testing.assert_array_equal(theirs.s, device(2).s)
    assert "no error correction" in theirs.comments


def test_a_sweep_gives_a_file_a_point_and_tells_of_gaps_and_flags(tmp_path):
    data, told = sweep(), []
    data.s[0, 1, 0, 0] = np.nan
    paths = write_file(data, tmp_path / "a.s2p", warn=told.append)
    assert [path.name for path in paths] == ["a_current=4mA.s2p", "a_current=2mA.s2p"]
    np.testing.assert_array_equal(Touchstone(paths[0]).s, data.s[0, [0, 2]])
    np.testing.assert_array_equal(Touchstone(paths[1]).s, data.s[1])
    assert "no data, so no rows, at 1 GHz" in paths[0].read_text()
    assert read_file(paths[1])["flags"].values.tolist() == [3, 3, 3]
    assert [message[:22] for message in told] == ["1 of 6 points have no ", "3 points are flagged ("]


@pytest.mark.parametrize("ports", [1, 2, 5])
def test_mdif(tmp_path, ports):
    data = sweep(ports)
    (path,) = write_file(data, tmp_path / "a.mdf", warn=print)
    networks = Mdif(str(path)).networks
    np.testing.assert_array_equal([block.s for block in networks], data.s)
    assert [block.params["bias_current"] for block in networks] == [0.004, 0.002]
    assert "SIMULATED" in path.read_text()


@pytest.mark.parametrize(
    "data",
    [
        sweep().drop_vars("bias.voltage"),
        device(3, 2, z0=75.0),
        device(3, 2, ports=["d1", "c1", "s2"], z0=[100.0, 25.0, 50.0]).assign_attrs(port_map=["D1,3", "C1,3", "S2"]),
    ],
)
def test_mdif_reads_back(tmp_path, data):
    back = read_file(*write_file(data, tmp_path / "a.mdf", warn=print)).rename(bias_current="bias.current")
    xr.testing.assert_identical(back.s, data.s)
    assert back.attrs == data.attrs
    assert (flags_of(back) == flags_of(data)).all()


@pytest.mark.parametrize("name", ["a.s1p", "a.ts", "a.mdf"])
def test_a_complex_reference_is_renormalised_and_says_so(tmp_path, name):
    told = []
    (path,) = write_file(network([[[0.3 + 0.1j]]], [1e9], z0=40 + 20j), tmp_path / name, warn=told.append)
    theirs = Mdif(str(path)).networks[0] if name == "a.mdf" else Touchstone(path)
    assert (theirs.z0.item(), theirs.s.item()) == (50, pytest.approx((64 + 52j - 50) / (64 + 52j + 50)))
    assert "renormalised to 50 ohm from 40+20j ohm" in told[0]
    assert "renormalised to 50 ohm" in path.read_text()


def test_two_settings_of_one_name_are_told_apart(tmp_path):
    data = device(1).expand_dims({"gate.voltage": [1.0], "drain.voltage": [2.0, 3.0], "tec.temperature": [20.0]})
    paths = write_file(data, tmp_path / "a.s1p")
    assert paths[1].name == "a_gate.voltage=1_drain.voltage=3_temperature=20.s1p"


def test_a_wide_table_has_a_row_a_frequency(tmp_path):
    data = network([[[0.1, 0.01j], [-10, 1]]] * 2, [1e9, 2e9]).assign(z=("frequency", [2j, 3], {"units": "ohm"}))
    first, _ = rows_of(*write_file(data, tmp_path / "a.csv", wide=True))
    expected = {"frequency [Hz]": 1e9, "S11 [dB]": -20, "S11 [deg]": 0, "S21 [dB]": 20, "S21 [deg]": 180}
    expected |= {"S12 [dB]": -40, "S12 [deg]": 90, "S22 [dB]": 0, "S22 [deg]": 0, "z [ohm]": 2, "z [deg]": 90}
    assert list(first) == list(expected)
    assert {name: float(cell) for name, cell in first.items()} == pytest.approx(expected)
    with pytest.raises(InputError, match=r"\.csv or \.xlsx"):
        write_file(data, tmp_path / "a.s2p", wide=True)


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
@pytest.mark.parametrize(
    "data",
    [sweep(), device(11), device(2, z0=[75.0, 40 + 20j]), device(3, ports=["d1", "c1", "s2"], z0=[100.0, 25.0, 50.0])],
)
def test_a_wide_table_reads_back_as_the_network(tmp_path, name, data):
    back = read_file(*write_file(data, tmp_path / name, wide=True))
    xr.testing.assert_allclose(back.s, data.s, rtol=1e-13)
    assert (flags_of(back) == flags_of(data)).all()
    assert back.attrs == data.attrs


def test_a_workbook_holds_numbers_and_no_formula(tmp_path):
    (path,) = write_file(grid(["=1+1"], [0.1 + 0.2, 2], [[0, 8]]), tmp_path / "a.xlsx")
    sheet = openpyxl.load_workbook(path).active
    assert list(sheet.values) == [("a", "b", "p [W]", "flags"), ("=1+1", 0.1 + 0.2, 0, None), ("=1+1", 2, "nan", "gap")]
    assert sheet["A2"].data_type == "s"
    with pytest.raises(InputError, match="1,048,575 rows"):
        write_file(grid([1], np.arange(2**20)), tmp_path / "b.xlsx")


def test_csv_is_a_long_table(tmp_path):
    data = sweep()
    rows = rows_of(*write_file(data, tmp_path / "a.csv"))
    header = "bias.current [A],frequency [Hz],port_out,port_in,z0 [ohm],s.re,s.im,bias.voltage [V],flags,simulated"
    assert ",".join(rows[0]) == header
    assert [complex(float(row["s.re"]), float(row["s.im"])) for row in rows] == data.s.values.ravel().tolist()
    assert [(row["flags"], row["simulated"]) for row in (rows[0], rows[-1])] == [("", "1"), ("overload unlocked", "1")]


def grid(outer, inner, flags=None):
    values = np.arange(len(outer) * len(inner), dtype=float).reshape(len(outer), -1)
    data = xr.Dataset({"p": (("a", "b"), values, {"units": "W"})}, {"a": outer, "b": inner})
    if flags is not None:
        data["flags"] = (("a", "b"), np.array(flags, np.uint16))
        data["p"] = data.p.where(data["flags"] < Flag.GAP)
    return data


@pytest.mark.parametrize("name", ["a.csv", "a.nc", "a.xlsx"])
@pytest.mark.parametrize(
    "data",
    [
        sweep(),
        sweep(1),
        device(2, 2, ports=["d1", "c1"], z0=[100.0, 25.0]).assign_attrs(port_map=["D1,2", "C1,2"]),
        grid(["1-2", "=cmd()", 'µ, "x"', "#3"], [2.0, 1.0]),
        grid([1.0, 2.0], [1.0, 2.0, 1.0]),
        grid([1.0], [1.0, 2.0]),
        grid([1.0, 2.0], [1.0, 2.0, 3.0], [[0, 8, 0], [1, 16, 16]]),
        grid([1.0, 2.0], [1.0, 2.0]) + np.array([np.inf, 1]),
    ],
)
def test_exports_read_back_as_the_same_dataset(tmp_path, name, data):
    back = read_file(*write_file(data, tmp_path / name))
    xr.testing.assert_equal(back, data)
    assert back.attrs == data.attrs
    assert all(back[key].attrs.get("units", "") == data[key].attrs.get("units", "") for key in data.variables)


def test_csv_leaves_out_what_was_never_measured_and_holds_no_formula(tmp_path):
    rows = rows_of(*write_file(grid(["=1+1", "b\nc"], [1, 2], [[0, 8], [0, 16]]), tmp_path / "a.csv"))
    assert [list(row.values()) for row in rows] == [
        ["'=1+1", "1", "0.0", ""],
        ["'=1+1", "2", "nan", "gap"],
        ["b c", "1", "2.0", ""],
    ]


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
def test_netcdf_in_the_reference_library(tmp_path):
    data = sweep().assign_attrs(note="Ω")
    with pytest.importorskip("netCDF4").Dataset(*write_file(data, tmp_path / "a.nc")) as file:
        np.testing.assert_array_equal(file["s.re"][:] + 1j * file["s.im"][:], data.s)
        assert file["s.re"].dimensions == data.s.dims
        assert (file.simulated, file.note, file["bias.current"].units) == (1, "Ω", "A")
        assert (list(file["port_in"][:]), list(file["flags"][:])) == (["1", "2"], [0, 3])


@pytest.mark.skipif(not shutil.which("matdump"), reason="matio-tools is not installed")
def test_matlab_in_the_matio_library(tmp_path):
    data = device(2)
    (path,) = write_file(data, tmp_path / "a.mat")
    dump = subprocess.run(["matdump", "-d", path, "s"], capture_output=True, text=True, check=True).stdout
    theirs = [complex(float(real), float(imaginary)) for real, imaginary in re.findall(r"(\S+) \+ (\S+)i", dump)]
    # It prints six digits, and a page for each place on the last axis.
    np.testing.assert_allclose(theirs, data.s.values.transpose(2, 0, 1).ravel(), rtol=1e-5)


def test_netcdf_and_matlab_read_back_with_their_attributes(tmp_path):
    data = sweep().assign_attrs(files=["µ.s2p"], mode="fast", note="Ω", fit={"r": 1}, gain=0.1, empty="")
    (path,) = write_file(data, tmp_path / "a.nc")
    xr.testing.assert_identical(read_file(path), data)
    with scipy.io.netcdf_file(path, mmap=False) as file:
        np.testing.assert_array_equal(file.variables["s.re"][:] + 1j * file.variables["s.im"][:], data.s)
        assert (file.simulated, file.variables["frequency"].units) == (1, b"Hz")
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="damaged"):
        read_file(path)
    matlab = scipy.io.loadmat(*write_file(data, tmp_path / "a.mat"), simplify_cells=True)
    np.testing.assert_array_equal(matlab["s"], data.s)
    assert (matlab["simulated"], matlab["flags"].tolist(), list(matlab["port_in"])) == (1, [0, 3], ["1", "2"])
    assert matlab["labctl"]["units"]["bias_current"] == "A"
    assert matlab["labctl"]["axes"]["s"] == "bias_current frequency port_out port_in"


@pytest.mark.parametrize(
    ("data", "name", "cause"),
    [
        (device(2), "a.s4p", "use .s2p"),
        (device(2, z0=[50, 75]), "a.s2p", "use .ts"),
        (device(2) * np.nan, "a.ts", "no frequency has"),
        (grid([1], [1]), "a.s2p", "S-parameter"),
        (device(2), "a.ods", "names no format"),
    ],
)
def test_refusals_leave_nothing(tmp_path, data, name, cause):
    with pytest.raises(InputError, match=cause):
        write_file(data, tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_nothing_is_overwritten_unasked_or_by_half_a_file(tmp_path, monkeypatch):
    def full_disk(_file):
        raise OSError(28, "No space left on device")

    old = tmp_path / "a_current=2mA.s2p"
    old.write_text("old")
    with pytest.raises(InputError, match="exists already"):
        write_file(device(2, 2), tmp_path / "a.s2p")
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", full_disk)
        with pytest.raises(LabctlError, match="No space"):
            write_file(device(2, 2), tmp_path / "a.s2p", overwrite=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
    assert old in write_file(device(2, 2), tmp_path / "a.s2p", overwrite=True)
