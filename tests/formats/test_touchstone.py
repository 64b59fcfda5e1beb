import numpy as np
import pytest
from skrf.io import Touchstone

from labctl.common.errors import InputError
from labctl.formats import read_file
from support import SHARED, needs_shared

HEAD = "# GHz S RI R 50\n"
ROW = " 1 2 3 4 5 6 7 8\n"
V2 = f"[Version] 2.0\n{HEAD}[Number of Ports] 2\n"


@pytest.fixture
def read(tmp_path):
    def read(name, text, encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return read_file(tmp_path / name)

    return read


@needs_shared
def test_files_from_instruments_and_the_specification_match_scikit_rf():
    paths = list((SHARED / "data/touchstone-variety").glob("*/*"))
    assert len(paths) == 31
    for path in paths:
        theirs = Touchstone(path)
        if not len(theirs.f):
            with pytest.raises(InputError, match="no data"):
                read_file(path)
            continue
        ours = read_file(path)
        if "port_map" in ours.attrs:  # scikit-rf moves each mode to the place of one of its ports
            order = ["s1", "d1", "c1", "s4", "d2", "c2"]
            ours = ours.sel(port_out=order, port_in=order)
        np.testing.assert_array_equal(ours.frequency, theirs.f)
        np.testing.assert_allclose(ours.s, theirs.s, rtol=0, atol=1e-13, err_msg=path.name)
        np.testing.assert_array_equal(ours.z0, theirs.z0[0])
        if theirs.noise is not None:
            np.testing.assert_array_equal(ours.attrs["noise_figure_min"], theirs.noise[:, 1])


@pytest.mark.parametrize(("name", "encoding"), [("a b.S2P", "utf-16"), ("a.s2p", "cp1252"), ("a.s2p", "utf-8-sig")])
def test_as_windows_saves_it(read, name, encoding):
    data = read(name, "! 5 µm\r\n#ri r 75 mhz s\r\n\r\n2" + ROW, encoding)
    assert data.s.values.tolist() == [[[1 + 2j, 5 + 6j], [3 + 4j, 7 + 8j]]]
    assert (data.frequency.item(), data.z0.values.tolist()) == (2e6, [75, 75])


@pytest.mark.parametrize(
    ("kind", "normalised", "plain"),
    [  # 50 ohm in series, then 50 ohm across port 2
        ("Z", [2, 1, 1, 1], [100, 50, 50, 50]),
        ("Y", [1, -1, -1, 2], [0.02, -0.02, -0.02, 0.04]),
        ("H", [1, -1, 1, 1], [50, -1, 1, 0.02]),
        ("G", [0.5, 0.5, -0.5, 0.5], [0.01, 0.5, -0.5, 25]),
    ],
)
def test_other_parameters_are_normalised_in_version_1_only(read, kind, normalised, plain):
    for name, head, values in (("a.s2p", HEAD, normalised), ("a.ts", V2, plain)):
        data = read(name, head.replace(" S ", f" {kind} ") + "1 " + " ".join(f"{value} 0" for value in values))
        np.testing.assert_allclose(data.s[0], [[0.2, 0.4], [0.4, -0.2]], atol=1e-12)


def test_noise_may_begin_at_the_last_frequency(read):
    data = read("a.s2p", f"{HEAD}1{ROW}1 0.7 0.6 69 0.4\n")
    assert (data.sizes["frequency"], data.attrs["noise_resistance"]) == (1, [20])


def test_a_triangle_is_mirrored(read):
    data = read("a.ts", V2 + "[Matrix Format] Upper\n[Reference] 50\n75\n1 1 0 2 0 3 0\n")
    assert (data.s.values.tolist(), data.z0.values.tolist()) == ([[[1, 2], [2, 3]]], [50, 75])


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.s2p", "", ": the file is empty"),
        ("a.s2p", f"1{ROW}", ":1: expected an option line"),
        ("a.s2p", f"{HEAD}1{ROW}2 1 2 3 4\n", ":3: this row is cut short"),
        ("a.s2p", f"{HEAD}1{ROW}2 1 2 3\n3{ROW}", ":3: this row is cut short"),
        ("a.s2p", f"{HEAD}2{ROW}1{ROW}", ":3: the frequency falls"),
        ("a.s2p", f"{HEAD}2{ROW}2{ROW}", ":3: the frequency repeats"),
        ("a.s1p", f"{HEAD}1{ROW}", ":2: the rows are those of a 2-port"),
        ("a.s2p", f"{HEAD}1 0 0\n2 0 0\n3 0 0\n", ":2: the rows are those of a 1-port"),
        ("a.s1p", f"{HEAD}1 0,5 0,2\n", ":2: '0,5' has a comma"),
        *(("a.s1p", f"{HEAD}1 {word} 0\n", f":2: '{word}' is not a number") for word in ("O.5", "nan", "1_0")),
        ("a.s1p", f"{HEAD}1 1e999 0\n", ":2: .*too large"),
        ("a.s1p", "# GHz S XY\n1 0 0\n", ":1: unknown option 'xy'"),
        ("a.s1p", "# GHz S RI R 0\n1 0 0\n", ":1: expected a positive reference"),
        ("a.txt", f"{HEAD}1 0 0\n", ": .*needs an extension"),
        ("a.s3p", f"{V2}1{ROW}", ":3: the file has 2 ports"),
        ("a.ts", f"{V2}[Number of Frequencies] 2\n1{ROW}", ":4: 2 frequencies are announced, but 1"),
        ("a.ts", f"{V2}[Reference] 50\n[Network Data]\n1{ROW}", ":4: expected a positive reference"),
        ("a.ts", f"{V2}[Mixed-Mode Order] D1,2 S1\n1{ROW}", ":4: the mixed-mode order"),
        ("a.s1p", f"{HEAD}1 0 0\n! Port Impedance 40 0\n2 0 0\n! Port Impedance 41 0\n", ":5: .*vary with frequency"),
    ],
)
def test_refusals_name_file_line_and_cause(read, name, text, message):
    with pytest.raises(InputError, match=name + message):
        read(name, text)
