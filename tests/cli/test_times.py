"""The time at which each point was taken."""

import json
import shutil

import numpy as np
import pytest

import labctl
from labctl.common.errors import InputError
from labctl.views.timeline import against_time
from support import ROOT

SWEEP = (
    "sweep: {over: bias.current, values: [2 mA, 4 mA], there_and_back: on, settle: 1 min, "
    "do: [measure: {read: [vna.s, bias.voltage], as: curve}]}"
)
PROCESS = """\
process:
  edge: {op: bandwidth, input: curve, parameter: S11}
  mean: {op: average, input: curve, over: direction}
"""


@pytest.fixture
def run(lab):
    assert lab.run(lab.sequence(SWEEP, rest=PROCESS)).status == "done"
    with labctl.open_database(lab.db) as store:
        return store.run()


def minutes(run, data):
    return np.round((data.timestamp.values - run.started) / 60).tolist()


def test_python_has_them_when_asked_and_for_derived_points_too(run):
    assert "timestamp" not in run.dataset("curve")
    assert minutes(run, run.dataset("curve", times=True)) == [[1, 2], [4, 3]]
    assert minutes(run, run.dataset("edge", {"direction": "back"}, times=True)) == [4, 3]
    assert minutes(run, run.dataset("mean", times=True)) == [4, 3]


def test_show_lists_the_points_as_they_were_taken(lab, run):
    assert "taken: " in lab.cli("show", 1, "curve").output
    shown = json.loads(lab.cli("show", 1, "curve", "--times", "--json").output)
    assert shown["timestamp"] == run.dataset("curve", times=True).timestamp.values.tolist()
    assert len(shown["times"]) == 4
    assert shown["times"][2].endswith("direction back, bias.current 4 mA, bias.voltage 2 V")
    assert lab.cli("show", 1, "--times").exit_code == 2


def test_a_plot_puts_all_loops_along_time(lab, run):
    data = against_time(run.dataset("curve", times=True), run.started)
    assert data["bias.current"].values.tolist() == [2e-3, 4e-3, 4e-3, 2e-3]
    np.testing.assert_allclose(data.time_in_run, [60, 120, 180, 240], atol=5)
    assert lab.cli("plot", 1, "curve", "--times", "--only", "voltage", "-o", "a.svg").exit_code == 0
    assert "time in run (s)" in (lab.folder / "a.svg").read_text(encoding="utf-8")


def test_an_export_holds_them_only_when_asked(lab, run):
    lab.cli("export", 1, "edge", "-o", "plain.csv")
    lab.cli("export", 1, "edge", "-o", "timed.csv", "--times")
    assert "timestamp" not in (lab.folder / "plain.csv").read_text(encoding="utf-8")
    header, *rows = (line.split(",") for line in (lab.folder / "timed.csv").read_text(encoding="utf-8").splitlines())
    exported = [float(row[header.index("timestamp [s]")]) for row in rows]
    assert exported == run.dataset("curve", times=True).timestamp.values.ravel().tolist()
    refused = lab.cli("export", 1, "curve", "-o", "curve.s2p", "--times")
    assert (refused.exit_code, "cannot hold" in refused.output) == (2, True)


def test_a_run_of_the_first_release_has_them(lab):
    shutil.copy(ROOT / "tests/releases/0.1.0.db", lab.db)
    with labctl.open_database(lab.db) as store:
        run = store.run(2)
    times = run.dataset("pairs", times=True).timestamp.values.ravel()
    assert (np.diff(times[:3]) > 60).all()  # its sweep settles for a minute
    assert np.isnan(times[3])  # it was stopped before


def test_a_file_has_none(lab):
    lab.write("a.csv", "frequency [Hz],v [V]\n1,2\n")
    lab.run(lab.write("load.yaml", "process: {table: {op: load, files: a.csv}}"))
    with labctl.open_database(lab.db) as store, pytest.raises(InputError, match="comes from files alone"):
        store.run().dataset("table", times=True)
