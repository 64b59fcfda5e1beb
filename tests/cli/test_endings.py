"""With --json, standard output is one object, however a command ends."""

import json


def test_a_missing_argument(lab):
    result = lab.cli("run", "--json")
    assert (result.exit_code, json.loads(result.stdout)["message"]) == (2, "Missing argument 'SEQUENCE'.")


def test_verdicts_that_cannot_be_written_do_not_hide_the_run(lab):
    result = lab.cli("run", lab.sequence("wait: 1 s", setup=""), "--json", "--junit", "bench.yaml/verdicts.xml")
    said = json.loads(result.stdout)
    assert (result.exit_code, said["run"], said["status"]) == (1, 1, "done")
    assert "verdicts.xml was not written" in said["warnings"][0]
