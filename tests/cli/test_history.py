"""Looking back: runs, show, tags, exports of verdicts, and the database's upkeep."""

import json
import sqlite3
from datetime import date, timedelta
from xml.etree import ElementTree

import pytest

from support.lab import LASER_SETUP

PAIRS = "port_pairs: {vna: vna, ports: 3, do: [measure: {read: vna.s, as: pairs}]}"
REST = """\
parameters: {sample: A7, current: 4 mA}
process:
  laser: {op: combine, input: pairs}
  modes: {op: mixed_mode, input: laser, balanced: [[1, 2]]}
  rejection: {op: cmrr, input: modes}
expect:
  - {dataset: rejection, variable: cmrr, min: 20 dB}
  - {dataset: rejection, variable: cmrr, min: 60 dB, name: "too <good>"}
"""


@pytest.fixture
def measured(lab):
    sequence = lab.sequence(["set: {bias.current: $current}", PAIRS], LASER_SETUP, REST)
    return lambda *options: lab.cli("run", sequence, "--bench", lab.bench, "--sim", *options)


def test_a_missed_expectation_exits_3_and_fails_in_junit(lab, measured):
    result = measured("--json", "--junit", "ci/results.xml")
    assert (result.exit_code, json.loads(result.stdout)["status"]) == (3, "missed")
    suite = ElementTree.parse("ci/results.xml").find("testsuite")
    assert suite.attrib == {"name": "sequence (simulated)", "tests": "3", "errors": "0", "failures": "1"}
    assert [case.get("name") for case in suite if case.find("failure") is not None] == ["too <good>"]
    lab.cli("export", "last", "expect", "-o", "again.xml")
    assert (lab.folder / "again.xml").read_bytes() == (lab.folder / "ci/results.xml").read_bytes()


def test_bad_input_still_gives_one_json_object(measured):
    result = measured("--json", "--set", "current=4 V")
    assert result.exit_code == 2
    assert {"run": None, "status": "failed", "warnings": []}.items() <= json.loads(result.stdout).items()


def test_runs_are_found_by_tag_note_sample_parameter_and_date(lab, measured):
    measured()
    measured("--set", "sample=B2", "--set", "current=3mA")
    lab.cli("tag", "1", "golden")
    lab.cli("note", "last", "bond", "wire", "looks", "bent")

    def found(*filters):
        return [run["id"] for run in json.loads(lab.cli("runs", "--json", *filters).stdout)["runs"]]

    day = date.fromtimestamp(lab.record().started)
    assert found("--tag", "golden") == found("--sample", "A7") == [1]
    assert found("bent") == found("--param", "current=0.003 A") == found("--limit", "1") == [2]
    assert found("--until", day) == [2, 1]
    assert found("--since", day + timedelta(days=1)) == []
    assert "(sample A7, simulated, #golden)" in lab.cli("runs").stdout


def test_show_traces_a_dataset_back_to_the_measurement(lab, measured):
    measured()
    assert "MISSED: too <good>" in lab.cli("show").stdout
    lineage = lab.cli("show", "1", "rejection").stdout.partition("lineage\n")[2].splitlines()
    assert [line.partition(" (")[0].partition(",")[0] for line in lineage] == [
        "  rejection: cmrr",
        "    modes: mixed_mode",
        "      laser: combine",
        "        pairs: measured",
    ]
    assert "did you mean 'rejection'" in lab.cli("show", "1", "rejecton").stderr


def test_backup_push_and_verify(lab, measured):
    measured()
    assert lab.cli("db", "backup", "copy.db").exit_code == 0
    assert [lab.cli("db", "push", "all.db").stdout for _ in range(2)] == [
        "run 1: copied, run 1 there\n",
        "run 1: unchanged, run 1 there\n",
    ]
    assert lab.cli("db", "verify", "--db", "all.db").exit_code == 0
    with sqlite3.connect("copy.db") as copy:
        (payload,) = copy.execute("SELECT data FROM points").fetchone()
    copy.close()
    file = lab.folder / "copy.db"
    file.write_bytes(file.read_bytes().replace(payload[:64], bytes(64)))
    assert lab.cli("db", "verify", "--db", "copy.db").exit_code == 1


@pytest.mark.parametrize(
    "command", [["runs"], ["show", "1"], ["export", "1", "x", "-o", "x.csv"], ["resume", "1"], ["stop"]]
)
def test_reading_never_creates_a_database(lab, command):
    assert (lab.cli(*command).exit_code, lab.db.exists()) == (2, False)
