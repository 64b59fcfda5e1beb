"""Each mistake exits 2 with file, line and cause, before any instrument is touched."""

import pytest

from support.lab import LASER_BENCH, LASER_SETUP

READ = "measure: {read: [bias.voltage], as: iv}"


def sweep(keys):
    return f"sweep: {{over: bias.current, {keys}, do: [{READ}]}}"


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (sweep("from: 0 mA, to: 5 mA, stpe: 1 mA"), "unknown key 'stpe'; did you mean 'step'?"),
        (sweep("from: 0 mA, to: 5 mA, to: 4 mA, points: 2"), "duplicate key 'to'"),
        (sweep("from: 0 mA, to: 4 mV, points: 2"), "'4 mV' is a voltage (V); expected a current (A)"),
        (sweep("from: 0 mA, to: 4, points: 2"), "has no unit"),
        (sweep("from: 0 mA, to: 8 mA, points: 2"), "8 mA is outside the bench's limits, 0 A to 7 mA"),
        (sweep("values: [1 mA, 70 mA, 2 mA]"), "70 mA is outside"),
        (sweep("from: 0 mA, to: 5 mA, step: 0 mA"), "the step is zero"),
        (sweep("from: 0 mA, to: 5 mA, step: -1 mA"), "the step is negative"),
        (sweep("from: 0 mA, to: 5 mA, step: 1 A"), "wider than the whole range"),
        (sweep("from: 0 mA, to: 5 mA, step: 1 fA"), "is a unit wrong?"),
        (sweep("from: 0 mA, to: 5 mA, points: 3, spacing: log"), "cannot touch or cross zero"),
        (sweep("from: 0 mA, to: 5 mA, points: 0"), "points: expected greater than or equal to 1"),
        (sweep("from: 0 mA, to: 5 mA, points: 2.5"), "whole number"),
        (sweep("from: 0 mA, to: 5 mA, points: 2, settle: -1 s"), "settle:"),
        (sweep("from: 0 mA, to: 1,5 mA, points: 2"), "write 1.5, not 1,5"),
        (sweep("values: [1 mA], until: {reading: vna.s, above: 1}"), "not a single number"),
        (sweep("values: [1 mA], together: [{over: vna.power, values: [-9 dBm, -8 dBm]}]"), "has 2 points"),
        (f"sweep: {{over: vna.points, from: 2, to: 5, points: 3, do: [{READ}]}}", "takes whole numbers"),
        (f"sweep: {{over: bias.current, values: [1 mA], do: [{sweep('values: [1 mA]')}]}}", "already swept"),
        ("include: absent.yaml", "file not found: absent.yaml"),
        ("include: sequence.yaml", "includes itself"),
        ("mesure: {read: [vna.s], as: s}", "did you mean 'measure'?"),
        ("measure: {read: [vna.s]}", "the key 'as' is missing"),
        ("measure: {read: [vnb.s], as: s}", "did you mean 'vna'?"),
        ("measure: {read: [bias.volts], as: s}", "did you mean 'voltage'?"),
        ("measure: {read: [vna.s], as: a.b}", "cannot name a dataset"),
        (f"repeat: {{times: 2, do: [{READ}, {READ}]}}", "already made at"),
        ("repeat: {times: 2, do: []}", "expected a list of steps"),
        ("set: {bias: {mode: voltage}}", "no voltage limits"),
        ("set: {bias.compliance: 5 mA}", "compliance"),
        ("set: {vna: {start: 1 mhz}}", "ambiguous"),
        (f"repeat: {{times: 1, do: [set: {{bias.output: off}}, {READ}]}}", "output off"),
        ("wait: $pause", "unknown parameter 'pause'"),
        ("wait: 5", "has no unit"),
        ("wait: !!python/object/apply:os.getcwd []", "not part of the language"),
        ("port_pairs: {vna: bias, ports: 3, do: [wait: 1 s]}", "needs the kind analyser"),
        ("wait", "expected a step"),
    ],
)
def test_a_bad_step_is_named_with_its_line(lab, step, cause):
    with lab.served() as simulators:
        result = lab.cli("run", lab.sequence(["wait: 1 s", step]), "--bench", lab.bench)
        assert (result.exit_code, simulators.report()["exchanges"]) == (2, {})
    assert result.stderr.startswith("sequence.yaml:6: ")
    assert cause in result.stderr
    assert not lab.db.exists()


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("", 1, "is empty"),
        ("name: x\n", 1, "nothing to do"),
        ("name: x\nstep:\n  - wait: 1 s\n", 2, "did you mean 'steps'?"),
        ("steps:\n\t- wait: 1 s\n", 2, "not tabs"),
        ("steps:\n  - wait: [1 s\n", 2, "not valid YAML"),
        ("steps: &a\n  - repeat: {times: 1, do: *a}\n", 2, "alias holds itself"),
        ("steps:\n  - sweep:\n    over: bias.current\n", 3, "indent it below"),
        ("setup:\n  vna: {points: 11}\n  bias:\n    current: 9 mA\n", 4, "outside"),
        ("setup:\n  vna: {points: 11}\n  bias: {output: on}\n", 3, "set `mode`"),
        (
            LASER_SETUP
            + "steps:\n- sweep:\n    over: bias.current\n    from: 1 mA\n    to: 9 mA\n    points: 2\n    do: []\n",
            8,
            "outside",
        ),
        ("process:\n  a:\n    op: load\n    files: absent.s2p\n", 4, "absent.s2p"),
        ("process:\n  a:\n    op: cmrr\n    input: absent.s3p\n", 4, "file not found"),
        ("process:\n  a:\n    op: cmrr\n    input: b\n", 4, "no dataset 'b'"),
        ("process:\n  a:\n    op: combin\n", 3, "did you mean 'combine'?"),
        ("steps: [wait: 1 s]\nexpect:\n  - {dataset: a, min: 1}\n", 3, "no dataset 'a'"),
        ("steps: [wait: 1 s]\nexpect:\n  - {dataset: a}\n", 3, "give min, max or both"),
        ("parameters: {t: }\nsteps:\n  - wait: $t\n", 3, "--set t=VALUE"),
    ],
)
def test_a_bad_sequence_is_named_with_its_line(lab, text, line, cause):
    result = lab.cli("check", lab.write("s.yaml", text), "--bench", lab.bench)
    assert result.exit_code == 2
    assert result.stderr.startswith(f"s.yaml:{line}: ")
    assert cause in result.stderr


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("rs-zvb", "rs-zvbb", 3, "did you mean 'rs-zvb'?"),
        ("limits: {power", "limts: {power", 6, "did you mean 'limits'?"),
        ("{power:", "{powr:", 6, "did you mean 'power'?"),
        ("[0 mA, 7 mA]", "[7 mA, 0 mA]", 11, "lies above"),
        ("[0 mA, 7 mA]", "[0 mA, 7 V]", 11, "expected a current"),
        ("10 mA/s", "10 mA", 12, "A/s"),
        ("10 mA/s", "0 mA/s", 12, "above zero"),
        ("simulation:", "simulated: {control_port: 1}\nsimulation:", 2, "not a simulator's"),
        ("scene: vcsel", "scene: vscel", 14, "did you mean 'vcsel'?"),
        ("noise: off", "noise: quiet", 15, "on or off"),
    ],
)
def test_a_bad_bench_is_named_with_its_line(lab, old, new, line, cause):
    lab.write("bench.yaml", LASER_BENCH.replace(old, new))
    result = lab.cli("check", lab.sequence(READ), "--bench", lab.bench, "--sim")
    assert result.exit_code == 2
    assert result.stderr.startswith(f"bench.yaml:{line}: ")
    assert cause in result.stderr


def test_an_error_in_an_included_file_names_that_file(lab):
    lab.write("parts/inner.yaml", "parameters: {level: 1 mA}\nsteps:\n  - set: {bias.current: $level}\n")
    result = lab.cli(
        "check", lab.sequence("include: {file: parts/inner.yaml, with: {level: 1 A}}"), "--bench", lab.bench
    )
    assert result.stderr.replace("\\", "/").startswith("parts/inner.yaml:3: bias.current: 1 A is outside")


def test_an_override_must_name_a_parameter(lab):
    sequence = lab.write("s.yaml", "parameters: {pause: 1 s}\nsteps: [wait: $pause]\n")
    result = lab.cli("check", sequence, "--set", "pase=2s")
    assert (result.exit_code, result.stderr) == (2, "--set: s.yaml has no parameter 'pase'; did you mean 'pause'?\n")
