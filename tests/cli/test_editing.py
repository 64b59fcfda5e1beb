import json
from pathlib import Path

import pytest
from click.shell_completion import ShellComplete
from click.testing import CliRunner

from labctl.cli import command_line
from labctl.common.text import read_text
from labctl.language.yaml_text import parse_yaml
from support import ROOT, SHARED

jsonschema = pytest.importorskip("jsonschema")


@pytest.fixture(scope="module")
def complaints():
    validators = {}
    for kind in ("sequence", "bench"):
        schema = json.loads(CliRunner().invoke(command_line(), ["schema", kind], catch_exceptions=False).stdout)
        jsonschema.Draft7Validator.check_schema(schema)
        validators[kind] = jsonschema.Draft7Validator(schema)

    def complain(text):
        data = json.loads(json.dumps(parse_yaml(text, "", Path())))
        return [
            error.message for error in validators["bench" if "instruments" in data else "sequence"].iter_errors(data)
        ]

    return complain


def test_the_schemas_take_every_shipped_file_and_example(complaints):
    files = [*(ROOT / "sequences").glob("*.yaml"), *(SHARED / "examples").glob("*.yaml")]
    assert len(files) > 5
    assert {file.name: found for file in files if (found := complaints(read_text(file)))} == {}


@pytest.mark.parametrize(
    "text",
    [
        "steps: [wiat: 1 s]",
        "steps: [repeat: {times: 2, do: [measure: {read: a.b, az: c}]}]",
        "process: {a: {op: cmrr, inptu: b}}",
        "process: {a: {op: cmr}}",
        "instruments: {a: {driver: rs-zvb, address: x, axis: 1}}",
        "instruments: {a: {driver: rs-zvb, address: x, limits: {current: [0 A, 1 A]}}}",
        "instruments: {a: {driver: rs-zvb, address: x}}\nsimulation: {scene: vcsel, sede: 1}",
    ],
)
def test_the_schemas_notice_mistakes(complaints, text):
    assert complaints(text)


def test_the_shell_completes_commands_runs_and_datasets(lab):
    lab.run(lab.sequence("measure: {read: bias.voltage, as: iv}"))
    shell = ShellComplete(command_line(), {}, "labctl", "_LABCTL_COMPLETE")

    def offered(*words):
        return [item.value for item in shell.get_completions(list(words[:-1]), words[-1])]

    assert (offered("exp"), offered("export", ""), offered("export", "1", "i")) == (["export"], ["last", "1"], ["iv"])
    assert "_LABCTL_COMPLETE" in lab.cli("completion", "zsh").stdout
