import contextlib
import datetime

import numpy as np
import openpyxl
import pytest
import skrf
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from labctl.common.errors import InputError
from labctl.common.flags import Flag
from labctl.datasets import select
from labctl.formats import Layout, Pick, read_file, write_file
from support.instrument_files import (
    CITI_HEAD,
    DECIBELS,
    DEGREES,
    FREQUENCIES,
    S21,
    SEGMENTS,
    TIMES,
    TRANSMISSIONS,
    TWO_TRACES,
    VOLTS,
    WAVEFORMS,
    WAVEFORMS_WITHOUT_VOLTS,
    labview,
)

FILES = WAVEFORMS | WAVEFORMS_WITHOUT_VOLTS | TRANSMISSIONS | TWO_TRACES
SCAN = "delay [ps],x [V]\n1,5\n2,6\n3,7\n"


@pytest.mark.parametrize("name", WAVEFORMS | WAVEFORMS_WITHOUT_VOLTS)
def test_waveforms(load, name):
    data = load(name, FILES[name])
    first = next(iter(data.values()))
    assert (first.dims, data.time.units, data.attrs) == (("time",), "s", {})
    assert (first.values.tolist(), first.units) == (VOLTS, "V" if name in WAVEFORMS else "")
    np.testing.assert_allclose(data.time, TIMES, rtol=0, atol=1e-23)


@pytest.mark.parametrize("name", TRANSMISSIONS)
def test_networks(load, name):
    data = load(name, FILES[name])
    assert (data.frequency.values.tolist(), data.frequency.units, data.attrs) == (FREQUENCIES, "Hz", {})
    np.testing.assert_allclose(data.s.sel(port_out="2", port_in="1"), S21, atol=1e-14)
    assert data.z0.values.tolist() == [50, 50]


@pytest.mark.parametrize("name", TWO_TRACES)
def test_two_traces(load, name):
    data = load(name, FILES[name])
    assert (data.frequency.values.tolist(), data.frequency.units, data.attrs) == (FREQUENCIES, "Hz", {})
    assert [trace.values.tolist() for trace in data.values()] == [DECIBELS, DEGREES]


@pytest.mark.parametrize(
    ("name", "time", "signal", "layout"),
    [("rigol.csv", 1, 2, {}), ("tektronix-beside.csv", 4, 5, {}), ("no-times.lvm", 1, 2, {"skip": 16})],
)
def test_columns_keep_the_numbers_that_they_have_in_the_file(load, name, time, signal, layout):
    data = load(name, FILES[name], {"time": Pick(time), "v": Pick(signal)}, **layout)
    assert (data.v.values.tolist(), data.v.units, data.time.units) == (VOLTS, "V", "s")
    np.testing.assert_allclose(data.time, TIMES, rtol=0, atol=1e-23)


def test_the_names_in_the_file_stay_usable(load, tmp_path):
    data = load("a.txt", "Time [ps],v\n1,5\n2,6\n")
    assert (data.v.dims, select(data, {"Time": "2 ps"}).v.item(), data["Time"].units) == (("time",), 6, "s")
    assert write_file(data, tmp_path / "b.csv")[0].read_text().startswith("time [s],v\n")
    assert list(load("znb.csv", FILES["znb.csv"])) == ["s", "re:Trc1_S21", "im:Trc1_S21"]
    assert load("a.txt", "t [ps],v\n1,5\n2,6\n").v.dims == ("t",)


def test_a_unit_as_a_heading(load):
    text = "% MHz   mV\n1.5 2\n2.5 3\n"
    assert load("a.txt", text).frequency.values.tolist() == [1.5e6, 2.5e6]
    data = load("a.txt", text, {"frequency": Pick(1), "v": Pick(2)})
    assert (data.frequency[0], data.v[0], data.v.units) == (1.5e6, 0.002, "V")
    assert load("a.txt", text, {"frequency": Pick(1, "GHz"), "v": Pick(2)}).frequency[0] == 1.5e9


@pytest.mark.parametrize("mark", [" | ", ", ", "; ", "    "])
def test_a_header_may_have_another_delimiter_than_the_rows(load, mark):
    header = mark.join(["frequency in Hz", "gain in a.u.", "u(gain) in a.u.", "phase in rad"])
    data = load("a.dat", f"# {header}\n0.0 1.0 0.1 0.0\n5.0 0.5 0.1 1.0\n")
    assert (len(data), data.phase.values[1]) == (3, pytest.approx(180 / np.pi))


@pytest.mark.parametrize(
    ("start", "step", "form"), [(2e-6, 2.5e-9, ".2e"), (-1.3e-6, 4e-10, ".3g"), (0, 1 / 300, ".2f")]
)
def test_rounded_times_become_even_steps(load, start, step, form):
    times = start + step * np.arange(2000)
    data = load("a.csv", "time [s],v\n" + "".join(f"{time:{form}},{row % 7}\n" for row, time in enumerate(times)))
    np.testing.assert_allclose(np.diff(data.time), step, rtol=1e-9)
    np.testing.assert_allclose(data.time, times, rtol=0, atol=step / 2)
    assert data.printed_time.values.tolist() == [float(f"{time:{form}}") for time in times]
    assert "the times are rounded" in data.attrs["warnings"][0]


@pytest.mark.parametrize(
    "times", [["1.000", "1.000", "2.000", "2.000"], ["1", "1", "2", "2"], ["1.0", "1.0", "1.1", "9.5"]]
)
def test_times_that_truly_repeat_stay(load, times):
    data = load("a.csv", "time [s],v\n" + "".join(f"{time},0.5\n" for time in times))
    assert (data.time.values.tolist(), data.attrs) == (list(map(float, times)), {})


def test_a_partial_network_has_gaps_but_no_flags(load):
    data = load("a.csv", "Freq(GHz),S43(DB),S43(DEG),S33(DB),S33(DEG),S44(DB)\n1,0,90,-20,0,-3\n")
    assert (data.port_out.values.tolist(), data.s.present, list(data)) == (["3", "4"], "S43 S33", ["s", "S44"])
    np.testing.assert_allclose(data.s[0], [[0.1, np.nan], [1j, np.nan]], atol=1e-15)


@pytest.mark.parametrize(
    ("header", "warning"),
    [
        ("S21 mag,S21 phase,a,b", "has no unit"),
        ("re:Trc1_S21,im:Trc1_S21,re:Trc2_S21,im:Trc2_S21", "several traces"),
        ("S21 [dB],u(S21) [deg],Z_S11 re,Z_S11 im", ""),
    ],
)
def test_doubtful_columns_make_no_network(load, header, warning):
    data = load("a.csv", f"frequency [Hz],{header}\n1,2,3,4,5\n")
    assert len(data) == 4
    assert "s" not in data
    assert warning in "".join(data.attrs.get("warnings", []))


@pytest.mark.parametrize("closing", ["END", "[EndOfFile]", ">>>>>End Spectral Data<<<<<", "\nend of data\n\n"])
def test_an_end_marker_is_passed_over(load, closing):
    data = load("a.csv", SCAN + closing)
    assert (data.x.values.tolist(), data.attrs) == ([5, 6, 7], {})


@pytest.mark.parametrize("closing", ["Stopped by the user", "\nMean,6", "\n" + "Setting,on\n" * 100])
def test_other_closing_lines_are_passed_over_with_a_warning(load, closing):
    data = load("a.csv", SCAN + closing)
    assert data.x.values.tolist() == [5, 6, 7]
    assert "after the last row is passed over" in data.attrs["warnings"][0]


def test_blocks_of_one_kind_make_an_axis_and_others_can_be_chosen(load):
    assert load("a.csv", SCAN + SCAN.replace(",5", ",4")).x.sel(block=2).values.tolist() == [4, 6, 7]
    assert load("a.txt", "Scan 1\n1 5\n2 6\nScan 2\n1 7\n2 8\n").column2.values.tolist() == [[5, 6], [7, 8]]
    assert load("a.csv", SCAN + SCAN + "4,8\n", block=2).x.size == 4
    assert list(load("a.csv", FILES["named.csv"], block="turn")) == ["Turn"]
    assert list(load("a.csv", FILES["pna-channels.csv"], block="CH1_DATA")) == ["S21"]
    wider = load("a.csv", SCAN + "\ndelay [ps],x [V],y [V]\n" + "".join(f"{row},1,2\n" for row in range(9)))
    assert "rows from line 2 are passed over" in wider.attrs["warnings"][0]


def test_blocks_that_only_comments_part(load):
    first, second = "# frequency [GHz]\tgain [dB]\n1\t5\n2\t6\n", "\n# frequency [GHz]\tturn [deg]\n1\t7\n2\t8\n"
    assert [trace.values.tolist() for trace in load("a.txt", first + second).values()] == [[5, 6], [7, 8]]
    assert load("a.txt", first + second, block=2).turn.values.tolist() == [7, 8]
    twice = load("a.txt", first * 2)
    assert twice.gain.values.tolist() == [5, 6, 5, 6]
    assert "starts again below line 4" in twice.attrs["warnings"][0]


def test_a_comment_is_a_header_in_another_delimiter_only_if_it_has_units(load):
    assert list(load("a.txt", "# Time [ps]     THz Signal [mV]\n1\t5\n2\t6\n")) == ["THz Signal"]
    assert list(load("a.txt", "# cold,dark\n1 5\n2 6\n")) == ["column2"]


def test_labview_segments_that_start_again_and_channels_that_end_early(load):
    data = load("a.lvm", labview("No", "a\tb", ["\t1\t2\n\t3\t4\n", "\t5\t6\n\t7\n"], starts=("0", "0")))
    assert data.a.values.tolist() == [[1, 3], [5, 7]]
    assert data["flags"].values.tolist() == [[0, 0], [0, Flag.GAP]]


def test_a_citi_sweep_with_its_port_impedance(load):
    text = "CITIFILE A.01.00\nNAME Sweep\nVAR Vg MAG 2\nVAR freq MAG 3\nDATA S[1,1] MAGANGLE\nDATA PortZ[1] RI\n"
    text += f"VAR_LIST_BEGIN\n-1\n-2\nVAR_LIST_END\n{SEGMENTS}BEGIN\n"
    text += "".join(f"0.{digit}, 0\n" for digit in range(1, 7)) + "END\nBEGIN\n" + "75, 0\n" * 6 + "END\n"
    data = load("a.txt", text)
    assert (data.s.sel(Vg=-2).values.ravel().tolist(), data.z0.item(), list(data)) == ([0.4, 0.5, 0.6], 75, ["s"])


def mdif(points, rows="# MHz S RI R 75\n% F n11x n11y\n1 {} {}\n"):
    return "".join(f"VAR a = {a}\nVAR b = {b} mA\nBEGIN ACDATA\n{rows.format(a, b)}END\n" for a, b in points)


def test_mdif_variables_become_axes_if_they_fill_a_grid(load):
    data = load("a.mdf", mdif([(2, 5), (1, 5), (2, 6), (1, 6)]))
    assert (data.s.values.squeeze().tolist(), data.b.units) == ([[2 + 5j, 2 + 6j], [1 + 5j, 1 + 6j]], "A")
    assert (data.a.values.tolist(), data.frequency.item(), data.z0.item()) == ([2, 1], 1e6, 75)
    data = load("a.mdf", mdif([(2, 5), (1, 6)]))
    assert (data.s.dims[0], data.b.values.tolist()) == ("block", [0.005, 0.006])


def test_mdif_as_scikit_rf_writes_it(tmp_path):
    s = np.random.default_rng(2).normal(size=(2, 4, 3, 6)).view(complex)
    networks = [
        skrf.Network(f=[1, 2, 3, 4], f_unit="GHz", s=each, name="a", params={"v": v}) for v, each in enumerate(s)
    ]
    skrf.io.Mdif.write(skrf.networkSet.NetworkSet(networks), str(tmp_path / "a.mdf"), {"v": [0, 1]}, {"v": "double"})
    data = read_file(tmp_path / "a.mdf")
    np.testing.assert_array_equal(data.s.transpose("v", ...), s)


def test_mdif_impedances_become_s_parameters(load):
    data = load("a.mdf", mdif([(150, 0)], "% freq(real) Z[1,1](complex)\n1 {} {}\n"))
    assert data.s.item() == pytest.approx(0.5)


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    book.active.title = "notes"
    book.active.append(["Taken on", datetime.date(2021, 3, 4)])
    for name, count in (("cold", 3), ("warm", 2)):
        sheet = book.create_sheet(name)
        for row in [["Laser 5"], [], ["current [mA]", "power [mW]"], *([1.125 * n, n] for n in range(count))]:
            sheet.append([None, *row])
    book.save(path := tmp_path / "a.XLSX")
    data = read_file(path, layout=Layout(block="warm"))
    assert (data.current.values.tolist(), data.power.values.tolist()) == ([0, 0.001125], [0, 0.001])
    with pytest.raises(InputError, match=r"2 blocks \(cold, warm\)"):
        read_file(path)
    book["cold"]["C5"] = "=1/0"
    book.save(path)
    with pytest.raises(InputError, match=r"a.XLSX \[cold\]:5: column 2 is empty"):
        read_file(path, layout=Layout(block=1))
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(InputError, match="damaged"):
        read_file(path)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.thz", b"\x89HDF\r\n\x1a\n" + bytes(90), ": this is HDF5"),
        ("a.csv", b"MATLAB 5.0 MAT-file" + bytes(90), ": this is a MATLAB file"),
        ("a.xls", b"\xd0\xcf\x11\xe0" + bytes(90), ": this is an older Office file"),
        ("a.s2p", b"\x80\x04\x95" + bytes(90), ": this is a Python pickle"),
        ("a.trc", b"#9000001350WAVEDESC" + bytes(90), ": this is a LeCroy"),
        ("a.wfm", bytes(90), ": this is an oscilloscope's binary"),
        ("a.txt", '{"x": [\n1,\n2\n]}', ": this is JSON"),
        ("a.csv", SCAN + "oops,8\n", ":5: column 1 has 'oops'"),
        ("a.csv", SCAN + "4\nEND\n", ":5: expected 2 columns"),
        ("a.csv", SCAN + SCAN + "4,8\n", ":5: .*give load a `block`"),
        ("a.csv", FILES["pna.csv"].replace("3000000000,", "oops,"), ":8: column 1 has 'oops'"),
        ("a.csv", FILES["pna-channels.csv"].replace("3000", "4000", 1), r":11: the file has 2 blocks \(CH1_DATA, CH2"),
        ("a.csv", FILES["rigol.csv"].replace(",2.000000e-09", ",soon"), ":2: expected a number"),
        ("a.dat", FILES["spectrum.dat"].replace("Values;3", "Values;4"), ":4: 4 values are announced, but 3"),
        ("a.lvm", FILES["no-times.lvm"].replace("X0\t-2", "X0\t-3"), ":16: the channels need one X0"),
        ("a.cti", FILES["segments.cti"].removesuffix("END\n"), ":11: this BEGIN has no end"),
        ("a.cti", FILES["segments.cti"].replace("MAG 3", "MAG 4"), ":6: 4 values of FREQ are announced, but 3"),
        ("a.cti", f"{CITI_HEAD}DATA S RI\n{SEGMENTS}BEGIN\n1,2\n3,4\nEND\n", ":10: .* needs 3 points, but has 2"),
        ("a.cti", f"{CITI_HEAD}DATA S RI\n{SEGMENTS}BEGIN\n1,2\n3,5,4\n5,6\nEND\n", ":12: expected 2 numbers"),
        ("a.mdf", FILES["pairs.mdf"].replace("2 -9 0", "2 -9"), ":6: expected 9 numbers"),
        ("a.mdf", FILES["pairs.mdf"].removesuffix("END\n"), ":2: this BEGIN has no END"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_refusals_name_file_line_and_cause(load, name, content, message):
    with pytest.raises(InputError, match=name + message):
        load(name, content)


@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.sampled_from(list(FILES)), st.floats(0, 1), st.integers(0, 30), st.text('01.,;\t\n -"x', max_size=2))
def test_any_damage_gives_a_dataset_or_bad_input(load, name, share, length, damage):
    place = int(share * len(FILES[name]))
    with contextlib.suppress(InputError):
        assert load(name, FILES[name][:place] + damage + FILES[name][place + length :]).variables


def test_a_signal_analysers_traces(load):
    settings = "AllTrace\nSwept SA\nNumber of Points,2\nTrace Name,Trace1,Trace2\nX Axis Units,Hz\nY Axis Units,dBm\n"
    data = load("a.csv", settings + "DATA\n1e9,-80,-70\n2e9,-20,-10\n")
    assert (data.frequency.values.tolist(), data.frequency.units) == ([1e9, 2e9], "Hz")
    assert (data.Trace2.values.tolist(), data.Trace2.units) == ([-70, -10], "dBm")


def test_lecroy_segments(load):
    head = "LECROYWR1,1,Waveform\nSegments,2,SegmentSize,3\nSegment,TrigTime,TimeSinceSegment1\n#1,x,0\n#2,x,1\n"
    content = head + "Time,Ampl\n0.1,1\n1.1,2\n2.1,3\n0.4,4\n1.4,5\n2.4,6\n"
    assert "2 segments are read as one record" in load("a.csv", content).attrs["warnings"][0]
    assert load("a.csv", content, block=1).Ampl.values.tolist() == [1, 2, 3]
    second = load("a.csv", content, block=2)
    assert (second.time.values.tolist(), second.time.units, second.attrs) == ([0.4, 1.4, 2.4], "s", {})
    with pytest.raises(InputError, match="2 segments of 3 samples are announced, but 5"):
        load("a.csv", content.removesuffix("2.4,6\n"), block=1)


@pytest.mark.parametrize("overflow", ["9.9E+37", "-9.89999993E+37", "9.91e37", "+99.999E+36"])
def test_an_overflow_in_a_file_is_flagged(load, overflow):
    data = load("a.csv", f"time [s],v [mV]\n0,1\n1,{overflow}\n2,1e30\n")
    assert data["flags"].values.tolist() == [0, Flag.OVERLOAD, 0]


@pytest.mark.parametrize(
    "content",
    [
        f"Freq [GHz],mag(S21),ang_rad(S21)\n1,0.1,{np.pi / 2}\n2,1,{np.pi}\n",
        "S21(DEG),S21(DB),Freq(Hz)\n90,-20,1e9\n180,0,2e9\n",
        ",Freq(Hz),S21(DB),S21(DEG)\n0,1e9,-20,90\n1,2e9,0,180\n",
        "Freq_GHz,S21_dB,S21_deg\n1,-20,90\n2,0,180\n",
    ],
)
def test_networks_under_other_headings(load, content):
    s21 = load("a.csv", content).s.sel(port_out="2", port_in="1")
    assert s21.frequency.values.tolist() == [1e9, 2e9]
    np.testing.assert_allclose(s21, [0.1j, -1], atol=1e-14)


def test_a_swept_network_with_a_constant_part(load):
    data = load("a.csv", "w [mm],Freq [GHz],S11 Real,S11 Imag\n1,1,0.1,0\n1,2,0.1,0.3\n2,1,0.2,0\n2,2,0.2,0.4\n")
    assert data.s.values[..., 0, 0].tolist() == [[0.1, 0.1 + 0.3j], [0.2, 0.2 + 0.4j]]


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("Freq [GHz],S21 Magnitude,S21 Phase [deg]\n1,12,0\n2,11,1\n", "S21 is taken as linear"),
        ("v [V],Time [s]\n1,0\n5,1\n2,2\n", "the first column, v, is the axis"),
    ],
)
def test_a_doubtful_reading_is_told(load, content, warning):
    assert warning in load("a.csv", content).attrs["warnings"][0]


def test_a_swept_setting_stays_the_axis_of_figures_in_hertz(load):
    data = load("a.csv", "bias [V],f0 [GHz],S21 mag [dB],S21 phase [deg]\n1,5,-3,0\n2,6,-4,1\n")
    assert (dict(data.sizes), data.attrs) == ({"bias": 2}, {})
