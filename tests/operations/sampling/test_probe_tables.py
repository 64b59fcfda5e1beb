"""The shipped probe tables, and how a table's band and origin reach a result."""

import numpy as np
import pytest

from benchmarks.probe_solver import published_values
from labctl.common.errors import InputError
from labctl.common.flags import Flag
from labctl.common.paths import shipped_folder
from labctl.datasets import network
from labctl.formats import read_file
from labctl.operations.base import OPERATIONS, Context
from support import operate
from support.waveforms import PS, gaussian, scan

MODELS = shipped_folder() / "models"
TIME = np.arange(800) * 0.1 * PS


def standard(height, crystal="LiTaO3", datasets=None, **keys):
    return operate("probe_model", datasets, table=str(MODELS / f"{crystal.lower()}-probe.csv"), height=height, **keys)


def test_the_standard_lines_tables_give_every_published_value():
    values = list(published_values(lambda crystal, height: standard(f"{height} m", crystal)[0]))
    assert len(values) == 18
    assert [value for value in values if not value.holds] == []


def test_the_table_of_all_lines_spans_its_range_and_holds_to_100_ghz():
    table = read_file(MODELS / "litao3-lines.csv")
    ends = [table[axis].values[[0, -1]].tolist() for axis in ("strip", "gap", "height")]
    assert ends == [[10e-6, 20e-6], [5e-6, 15e-6], [0, 10e-6]]
    assert not table.flags.sel(frequency=slice(0, 100e9)).any()
    assert table.sel(strip=[15e-6], gap=[10e-6]).equals(read_file(MODELS / "litao3-probe.csv"))


def test_flags_come_from_the_rows_around_the_geometry():
    table = read_file(MODELS / "litao3-probe.csv").squeeze()
    at_2, at_3_5 = (table.flags.sel(height=height).values for height in (2e-6, 3.5e-6))
    assert (at_2 != at_3_5).any()
    assert (standard("3.5 um")[0].flags == at_3_5).all()
    assert (standard("3 um")[0].flags == at_2 | at_3_5).all()
    assert "flags" not in standard("3 um", frequency="57 GHz")[0]
    assert standard("3 um", frequency="605 GHz")[0].flags == Flag.OUT_OF_BAND


@pytest.mark.parametrize(("width", "flagged"), [(5 * PS, False), (PS, True)])
def test_a_waveform_is_flagged_only_if_it_reaches_beyond_the_band(width, flagged):
    noise = np.random.default_rng(0).normal(0, 1e-3, TIME.size)
    signal = {"signal": scan(TIME, gaussian(TIME, 30 * PS, width) + noise)}
    model, warnings = standard("5 um", datasets=signal, signal="signal")
    assert any("the band in which the table holds" in warning for warning in warnings) == flagged
    result, _ = operate("deconvolve", signal | {"model": model}, input="signal", response="model")
    assert ("flags" in result) == flagged


@pytest.mark.parametrize("as_network", ["on", "off"])
def test_a_reflection_is_flagged_only_beyond_the_band(as_network):
    probe = standard("5 um", as_network=as_network)[0]
    device = network(np.full((3, 1, 1), 0.5), [33e9, 201e9, 555e9])
    result, _ = operate("remove_loading", {"m": device, "probe": probe}, input="m", probe="probe")
    assert (result.flags & int(Flag.OUT_OF_BAND) != 0).values.tolist() == [False, False, True]


def test_several_heights_become_an_axis():
    table = str(MODELS / "litao3-probe.csv")
    swept, _ = operate("probe_model", table=table, heights=["7 um", "0.3 um"], frequency="50 GHz")
    assert swept.height.values.tolist() == [0.3e-6, 7e-6]
    assert swept.h[0] == standard("0.3 um")[0].h.sel(frequency=50e9)
    with pytest.raises(ValueError, match="height or heights"):
        operate("probe_model", table=table, heights=["7 um"], height="1 um")
    with pytest.raises(InputError, match="nothing is extrapolated"):
        standard("1 um", frequency="2 THz")


@pytest.mark.parametrize("simulated", [False, True])
def test_the_first_releases_table_warns_unless_the_run_is_simulated(tmp_path, simulated):
    table = tmp_path / "renamed.csv"
    table.write_text("height [um],frequency [GHz],s11.re,s11.im\n5,0,0,0\n5,50,-0.0006,-0.0248\n", encoding="utf-8")
    context = Context(simulated=simulated)
    OPERATIONS["probe_model"].model_validate({"table": str(table)}).apply(context)
    assert ["closed forms" in warning for warning in context.warnings] == ([] if simulated else [True])


@pytest.mark.parametrize("height", ["0 um", "0.4 um", "2 um", "10 um"])
def test_fit_gives_the_equivalent_circuit_within_1_db_to_60_ghz(height):
    probe = standard(height, as_network="on")[0]
    to_faces = [{"ports": port, "delay": "-0.889 ps"} for port in (1, 2)]
    faces, _ = operate("deembed", {"probe": probe}, input="probe", fixtures=to_faces, passive="off")
    band = {"frequency": ["5 GHz", "60 GHz"]}
    circuit, _ = operate("fit", {"faces": faces}, input="faces", netlist=str(MODELS / "probe.cir"), where=band)
    assert circuit.frequency.size == 12
    assert abs(20 * np.log10(abs(circuit.model / circuit.measured))).max() < 1
    assert abs(np.angle(circuit.model / circuit.measured, deg=True)).max() < 2
