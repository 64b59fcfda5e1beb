"""labctl probe-table: with openEMS where it is installed, and with a stand-in for what must not wait on it."""

import os
import shutil
import sys

import numpy as np
import pytest

from labctl.common.flags import Flag
from labctl.field_solver.geometry import Geometry
from labctl.field_solver.layers import layers_of
from labctl.field_solver.mesh import mesh_of
from labctl.field_solver.terms import Terms, balanced, converged
from labctl.formats import read_file
from support import operate

# Answers as openEMS does, for a tip that only delays the pulse by 0.2 ps. It logs each run, and obeys the file `fault`.
STAND_IN = """\
import math, os, pathlib, signal, sys, time, xml.etree.ElementTree as xml
home = pathlib.Path(__file__).parent
if len(sys.argv) == 1:
    sys.exit(print(" | openEMS 64bit -- version v9.9.9"))
with open(home / "runs", "a") as runs:
    print(os.getpid(), file=runs)
fault, after = (home / "fault").read_text().split() if (home / "fault").exists() else ("", 0)
fault = fault if len((home / "runs").read_text().split()) > int(after) else ""
if fault == "crash":
    sys.exit("out of memory")
if fault == "interrupt":
    os.kill(os.getppid(), signal.SIGINT)
    time.sleep(60)
model = xml.parse(sys.argv[1])
duration = int(model.find("FDTD").get("NumberOfTimesteps")) * float(model.find("FDTD").get("TimeStep"))
probes = list(model.iter("ProbeBox"))
for probe in probes:
    name, span = probe.get("Name"), float(probe.find(".//P2").get("Y")) - float(probe.find(".//P1").get("Y"))
    passed_tip = name == "behind" and len(probes) > 3
    peak, width = (3.2, 0.29 if fault == "gain" else 0.3) if passed_tip else (3, 0.3)
    area = span / 100 if name.startswith("beam") else 1
    times = [step / 10 for step in range(int(duration * 1e13 / (2 if fault == "short" else 1)))]
    rows = (f"{t}e-12 {area / width * math.exp(-(((t - peak) / width) ** 2))}" for t in times)
    pathlib.Path(name).write_text("% a record\\n" + "\\n".join(rows))
"""


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    if os.name == "nt":
        pytest.skip("the stand-in is a script")
    folder = tmp_path / "bin"
    folder.mkdir()
    (folder / "openEMS").write_text(f"#!{sys.executable} -S\n{STAND_IN}", encoding="utf-8")
    (folder / "openEMS").chmod(0o755)
    monkeypatch.setenv("PATH", str(folder))
    return folder


def runs(stand_in):
    return [int(pid) for pid in (stand_in / "runs").read_text().split()]


def db(ratio):
    return 20 * np.log10(abs(ratio))


@pytest.mark.skipif(not shutil.which("openEMS"), reason="needs openEMS")
def test_openems_gives_the_published_probe_and_the_shipped_table(lab):
    result = lab.cli("probe-table", "--height", "5um", "-o", "tip.csv")
    assert result.exit_code == 0, result.output
    solved, warnings = operate("probe_model", table=str(lab.folder / "tip.csv"))
    assert warnings == []
    assert db(solved.s11.interp(frequency=55.6e9)) == pytest.approx(-30.8, abs=1)  # Zhang
    assert solved.attrs["bandwidth"] == pytest.approx(315e9, rel=0.1)  # Wu
    sound = solved.isel(frequency=solved.flags == 0)
    assert 315e9 < sound.frequency[-1] < 600e9
    assert abs(abs(sound.s11) ** 2 + abs(sound.s21) ** 2 - 1).max() <= 0.02
    shipped, _ = operate("probe_model", strip="15 um", gap="10 um", height="5 um")
    for term in ("s11", "s21", "h"):
        assert abs(sound[term] - shipped[term]).max() < 1e-3


def test_a_grid_shares_its_bare_line_and_states_how_it_was_made(lab, stand_in):
    options = ["--height", "2 µm", "--height", "0", "--height", "2um", "--tip-thickness", "25um"]
    assert lab.cli("probe-table", *options, "-o", "tip.csv").exit_code == 0
    assert len(runs(stand_in)) == 2 * (1 + 2)  # on each of two meshes
    text, table = (lab.folder / "tip.csv").read_text(encoding="utf-8"), read_file(lab.folder / "tip.csv")
    for statement in ("openEMS 9.9.9", "200 um x 200 um x 25 um", "height 2 um: mesh of", "power balance from DC to"):
        assert statement in text
    assert table.height.values.tolist() == [0, 2e-6]
    assert table.frequency[0] == 0
    assert abs(table.s21 - np.exp(-2j * np.pi * table.frequency * 0.2e-12)).max() < 1e-4

    command = text.split("Command: labctl ")[1].splitlines()[0].split()
    assert "exists already" in lab.cli(*command).output
    assert lab.cli(*command, "--overwrite").exit_code == 0
    assert (lab.folder / "tip.csv").read_text(encoding="utf-8") == text
    assert len(runs(stand_in)) == 6


@pytest.mark.parametrize(
    ("fault", "status", "words"),
    [("crash", 1, "out of memory"), ("short", 1, "no whole, finite record"), ("interrupt", 130, "goes on from them")],
)
def test_a_grid_that_was_cut_short_goes_on(lab, stand_in, fault, status, words):
    command = ["probe-table", "--height", "1um", "--height", "2um", "--jobs", "1", "-o", "tip.csv"]
    (stand_in / "fault").write_text(f"{fault} 4")
    result = lab.cli(*command)
    assert (result.exit_code, words in result.output) == (status, True), result.output
    assert not (lab.folder / "tip.csv").exists()
    with pytest.raises(ProcessLookupError):
        os.kill(runs(stand_in)[-1], 0)

    (stand_in / "fault").unlink()
    (stand_in / "runs").unlink()
    min((lab.folder / "probe-solutions").iterdir()).write_bytes(b"PK\3\4 torn")
    assert lab.cli(*command).exit_code == 0
    assert len(runs(stand_in)) == 2 + 1


def test_without_the_solver_it_says_how_to_install_it(lab, monkeypatch):
    monkeypatch.setenv("PATH", str(lab.folder))
    result = lab.cli("probe-table", "-o", "tip.csv")
    assert (result.exit_code, "apt-get install openems" in result.output) == (1, True)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--gap 10", "unit"),
        ("--strip 15mm", "outside 1 um to 500 um"),
        ("--height -1um", "outside"),
        ("--tip-width 20um", "does not cover the beam"),
        ("-o tip.s2p", "must end in .csv"),
    ],
)
def test_bad_input_is_refused_before_any_solving(lab, stand_in, options, words):
    result = lab.cli("probe-table", "-o", "tip.csv", *options.split())
    assert (result.exit_code, words in result.output) == (2, True), result.output
    assert not (stand_in / "runs").exists()


def test_rows_beyond_the_band_are_flagged(lab, stand_in):
    (stand_in / "fault").write_text("gain 0")  # it sharpens the pulse: |S21|² = exp(2π²f²(0.3² - 0.29²) ps²)
    assert lab.cli("probe-table", "-o", "tip.csv").exit_code == 0
    assert "power balance from DC to 410 GHz" in (lab.folder / "tip.csv").read_text(encoding="utf-8")
    table = read_file(lab.folder / "tip.csv")
    assert (table.flags == (table.frequency > 410e9) * int(Flag.OUT_OF_BAND)).all()


def test_the_checks_pass_a_null_and_radiation_but_not_a_shift_or_gain():
    terms = Terms(np.array([0.3, 0.001, 0.3, 0.3, 0.3]), np.array([0.9, 1, 0.9, 0.9, 0.98]), np.ones(5))
    coarser = Terms(np.array([0.31, 0.01, 0.33, 0.3, 0.3]), terms.s21 + np.array([0, 0, 0, 0.03, 0]), np.ones(5))
    assert converged(terms, coarser).tolist() == [True, True, False, False, True]
    assert not converged(terms, terms._replace(h=1.1 * terms.h)).any()
    assert balanced(terms).tolist() == [True, True, True, True, False]


@pytest.mark.parametrize("height", [0, 0.05e-6, 1e-6, 7.3e-6, 150e-6])
def test_cut_cells_keep_the_capacitance_of_the_layers_both_ways(height):
    geometry = Geometry(height=height)
    lines = mesh_of(geometry).z
    layers, support = layers_of(geometry, lines), lines[-1] - height - 20e-6
    along = sum((layer.top - layer.bottom) * layer.along for layer in layers)
    through = sum((layer.top - layer.bottom) / layer.through for layer in layers)
    assert along == pytest.approx(height + 43 * 20e-6 + 4.5 * support, rel=1e-9)
    assert through == pytest.approx(height + 20e-6 / 43 + support / 4.5, rel=1e-9)


def test_any_geometry_gets_a_sound_mesh():
    random = np.random.default_rng(0)
    for _ in range(200):
        strip, gap, height, thickness = 1e-6 * np.exp(random.uniform(np.log([1, 1, 0.01, 2]), np.log(200)))
        geometry = Geometry(strip, gap, height, tip_thickness=thickness, substrate_thickness=random.uniform(1e-5, 1e-3))
        mesh = mesh_of(geometry, random.uniform(0.47, 2))
        assert all((np.diff(lines) > 0).all() for lines in (mesh.x, mesh.y, mesh.z))
        assert mesh.y[0] == pytest.approx(-mesh.y[1])
        assert 0 < mesh.gap[0] < strip / 2 < mesh.gap[1]
        assert mesh.gap[-2] < strip / 2 + gap < mesh.gap[-1]
        assert mesh.z[0] < -geometry.substrate_thickness or mesh.z[0] == pytest.approx(-geometry.substrate_thickness)
        assert mesh.z[-2] > height + thickness
