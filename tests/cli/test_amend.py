"""The morning after, on the command line."""

import json
import shutil
from pathlib import Path

import pytest
import xarray as xr

from labctl.db import Database
from labctl.engine.safety.processes import Process
from support.store import start

LOAD = """\
name: match of $sample
parameters: {sample: A7, file: load.s1p, operator: Kim}
process: {load: {op: load, files: [$file], store_as: kit}}
"""


@pytest.fixture
def two_runs(lab):
    lab.write("load.s1p", "# GHz S RI R 50\n1 0.2 0.1\n2 0.3 0.1\n")
    for _ in range(2):
        assert lab.cli("run", lab.write("load.yaml", LOAD)).exit_code == 0
    return lab


def listed(lab, *options):
    return [run["id"] for run in json.loads(lab.cli("runs", "--json", *options).stdout)["runs"]]


@pytest.mark.parametrize("command", [("sample", 1, "B<8"), ("reprocess", 1, "--set", "sample=B<8")])
def test_a_corrected_name_is_used_everywhere(two_runs, command):
    lab = two_runs
    assert "corrected from A7 to B<8" in lab.cli(*command).output
    assert lab.cli("reprocess", 1).exit_code == 0
    assert (listed(lab, "--sample", "B<8"), listed(lab, "--sample", "A7"), listed(lab, "A7")) == ([1], [2], [2])
    assert "match of B<8 (sample B<8)" in lab.cli("runs").output
    assert "sample corrected from A7 to B<8" in lab.cli("show", 1).output
    assert lab.events("reprocessing", 1)[-1].data["parameters"]["sample"] == "B<8"
    for arguments in (
        ("export", 1, "load", "-o", "out.s1p"),
        ("export", 1, "load", "-o", "out.nc"),
        ("plot", 1, "load", "--overlay", 2, "-o", "out.svg"),
        ("report", 1, "-o", "out.html"),
    ):
        assert lab.cli(*arguments).exit_code == 0
    assert "! Sample: B<8" in Path("out.s1p").read_text()
    assert xr.load_dataset("out.nc").attrs["sample"] == "B<8"
    assert ">B&lt;8<" in Path("out.svg").read_text(encoding="utf-8")
    assert "sample = B&lt;8" in Path("out.html").read_text(encoding="utf-8")


def test_bad_input_corrects_nothing(two_runs):
    lab = two_runs
    assert lab.cli("sample", 1, " ").exit_code == lab.cli("reprocess", 1, "--set", "sample=").exit_code == 2
    assert lab.cli("reprocess", 1, "--set", "sample=B8", "--set", "fiel=x").exit_code == 2
    assert lab.record(1).amendments == ()


def test_a_recipe_whose_files_bear_the_old_name_still_applies(lab):
    lab.write("A77.s1p", "# GHz S RI R 50\n1 0.2 0.1\n")
    lab.cli("run", lab.write("own.yaml", "parameters: {sample: A77}\nprocess: {a: {op: load, files: [$sample.s1p]}}"))
    lab.cli("sample", "last", "A7")
    result = lab.cli("reprocess", 1)
    assert (result.exit_code, lab.record().sample) == (0, "A7")
    assert "name as it was run" in result.output


def test_a_recipe_whose_datasets_bear_the_old_name_still_applies(lab):
    process = "parameters: {sample: A77}\nprocess: {same: {op: compute, input: $sample, variables: {v: voltage}}}"
    assert lab.run(lab.sequence("measure: {read: bias.voltage, as: $sample}", rest=process)).status == "done"
    for arguments in (("--set", "sample=A7"), ()):
        result = lab.cli("reprocess", 1, *arguments)
        assert (result.exit_code, lab.record().sample) == (0, "A7")
        assert "name as it was run" in result.output


def test_an_override_that_changes_nothing_is_told(two_runs):
    lab = two_runs
    assert "setting operator changed no result" in lab.cli("reprocess", 2, "--set", "operator=Lee").output
    lab.write("other.s1p", "# GHz S RI R 50\n1 0.5 0.1\n")
    result = lab.cli("reprocess", 2, "--set", "file=other.s1p")
    assert result.exit_code == 0
    assert "changed no result" not in result.output


def test_discard_compact_and_restore(two_runs):
    lab = two_runs
    taker = lab.write("taker.yaml", "process: {z: {op: renormalize, input: {run: 2, dataset: load}, to: 75 ohm}}")
    assert lab.cli("run", taker).exit_code == 0
    assert (lab.cli("discard", 2, 9).exit_code, listed(lab)) == (2, [3, 2, 1])
    told = lab.cli("discard", 2, "--reason", "cable loose").output
    assert "'kit' is now the one from run 1" in told
    assert "run 3 took data from run 2" in told
    assert (listed(lab), listed(lab, "--discarded")) == ([3, 1], [2])
    assert "discarded: cable loose" in lab.cli("show", 2).output
    for refused in (("run", taker), ("reprocess", 2), ("resume", 2)):
        assert "run 2 is discarded" in lab.cli(*refused).output
    assert "run 2 is in the copy" in lab.cli("db", "compact", "a.db").output
    assert lab.cli("reprocess", 3, "--db", "a.db").exit_code == 0
    lab.cli("discard", "last")
    assert "left out run 2, 3" in lab.cli("db", "compact", "b.db").output
    assert lab.cli("db", "verify", "--db", "b.db").exit_code == 0
    assert "run 3 is restored" in lab.cli("restore", "last").output
    assert "'kit' is now the one from run 2" in lab.cli("restore", "last").output
    assert (lab.cli("restore", "last").exit_code, listed(lab)) == (2, [3, 2, 1])


def test_a_run_that_is_going_can_be_corrected_but_not_discarded(lab):
    with Database(lab.db, create=True) as database, start(database, details={"process": Process.this()}):
        assert "still going" in lab.cli("discard", 1).output
        assert lab.cli("sample", 1, "A7").exit_code == 0
    assert (lab.record(1).discarded, lab.record(1).sample) == (False, "A7")


def test_a_database_of_release_0_1_is_amended_and_its_compacted_copy_resumes(lab):
    shutil.copy(Path(__file__).parents[1] / "releases" / "0.1.0.db", lab.db)
    assert lab.cli("sample", 2, "B8").exit_code == lab.cli("discard", 1).exit_code == 0
    assert lab.cli("db", "compact", "small.db").exit_code == 0
    assert lab.cli("resume", 2, "--db", "small.db").exit_code == 0
    assert listed(lab, "--db", "small.db", "--sample", "B8", "--status", "done") == [2]
