"""Limits and ramps that do not protect are warned of, and sound ones are not."""

import json
import re

import pytest

from labctl.language.bench import Bench
from labctl.language.protection import bench_warnings

SUPPLY = "{identity: ACME, settings: {level: {unit: V, bounds: [-1 V, 30 V], set: 'VOLT {value}', get: 'VOLT?'}}}"
CURRENT = "current: [0 mA, 7 mA]"
BOTH = f"{CURRENT}, voltage: [0 V, 3 V]"
ON = "set: {bias: {mode: current, output: on}}"
SWEEP = "measure: {read: vna.s, as: trace}"


def write_bench(lab, limits, ramp="", analyser=""):
    """The limits are on line 5 and the ramp on line 6."""
    lab.write(
        "bench.yaml",
        f"""\
        instruments:
          bias:
            driver: keithley-2400
            address: GPIB0::24::INSTR
            limits: {{{limits}}}
            ramp: {{{ramp}}}
          vna: {{driver: rs-zvb, address: GPIB0::20::INSTR, limits: {{{analyser}}}}}
        simulation: {{scene: vcsel}}
        """,
    )


def warnings(lab, steps, setup=""):
    return lab.plan(lab.sequence(steps, setup)).warnings


def assert_one(found, pattern):
    assert len(found) == 1, found
    assert re.search(pattern, found[0]), found[0]


@pytest.mark.parametrize(
    ("driver", "setting", "sound", "far", "reach"),
    [
        ("keithley-2400", "current", "-2 A, 2 A", "0 A, 7 A", "-1.05 A to 1.05 A"),
        ("keithley-2400", "voltage", "-250 V, 0 V", "-3 kV, 0 V", "-210 V to 210 V"),
        ("keithley-2400", "compliance", "0 V, 7 V", "0 A, 7 A", "0 A to 1.05 A"),
        ("keithley-2400", "compliance", "0 V, 210 V", "0 V, 3000 V", "0 V to 210 V"),
        ("keysight-e36312a", "voltage", "0 V, 7 V", "0 V, 20 V", "0 V to 6 V"),
        ("keysight-e36312a, channel: 2", "compliance", "0 V, 20 V", "0 A, 5 A", "0 A to 1 A"),
        ("keysight-e3631a, channel: 3", "voltage", "-25 V, 0 V", "-250 V, 0 V", "-25.75 V to 0 V"),
        ("thorlabs-itc4000", "current", "-1 A, 20 A", "0 A, 300 A", "0 A to 20 A"),
        ("thorlabs-itc4000", "compliance", "0 V, 11 V", "0 V, 2500 V", "0 V to 20 V"),
        ("keysight-pna", "power", "-400 dBm, 23 dBm", "-40 dBm, 30 dBm", "-150 dBm to 20 dBm"),
        ("rs-zvb", "start", "0 Hz, 20 GHz", "0 Hz, 4000 GHz", "300 kHz to 20 GHz"),
        ("rs-smb100a", "power", "-40 dBm, 30 dBm", "-40 dBm, 40 dBm", "-145 dBm to 30 dBm"),
        ("keysight-33622a", "voltage", "-10 V, 10 V", "-500 V, 500 V", "-10 V to 10 V"),
        ("srs-sr830", "sensitivity", "0 V, 1 V", "0 V, 100 V", "2 nV to 1 V"),
        ("newport-esp301", "position", "0 mm, 600 mm", "0 m, 250 m", "-2 m to 2 m"),
        ("thorlabs-odl220", "delay", "0 ps, 1500 ps", "0 ns, 1500 ns", "0 s to 1.46768 ns"),
        (SUPPLY, "level", "-1 V, 30 V", "-20 V, 20 V", "-1 V to 30 V"),
    ],
)
def test_a_limit_far_outside_the_range(lab, driver, setting, sound, far, reach):
    def found(ends):
        entry = f"{{address: x, driver: {driver},\n  limits: {{{setting}: [{ends}]}}}}"
        return bench_warnings(Bench(lab.write("bench.yaml", f"instruments:\n it: {entry}")), ["it"])

    assert found(sound) == []
    assert_one(found(far), rf"^bench.yaml:3: the limit of .* on it.{setting} is far outside .*\({reach}\).*; check its")


@pytest.mark.parametrize(
    ("limits", "cause"),
    [(CURRENT, "its limits allow only current mode"), (BOTH, "sequence.yaml:2 drives it in current")],
)
def test_a_ramp_for_the_other_mode(lab, limits, cause):
    write_bench(lab, f"{limits}, compliance: [0 V, 3 V]", "voltage: 1 V/s")
    assert_one(warnings(lab, ON), rf"^bench.yaml:6: the ramp of bias is for voltage, but {cause}.*ramp: {{current: ")


@pytest.mark.parametrize("ramp", ["", "current: 5 mA/s", "current: 5 mA/s, voltage: 1 V/s"])
def test_a_ramp_for_the_mode_in_use_or_none_at_all_is_sound(lab, ramp):
    write_bench(lab, BOTH, ramp)
    assert warnings(lab, ON) == []


@pytest.mark.parametrize(
    ("limits", "steps", "line"),
    [
        (CURRENT, [ON], 2),
        (f"{CURRENT}, compliance: [0 A, 1 mA]", [ON], 2),
        (CURRENT, ["wait: 1 s", ON, "set: {bias.compliance: 3 V}"], 3),
        (CURRENT, ["set: {bias.compliance: 3 V}", ON], None),
        (CURRENT, ["set: {bias: {mode: current, output: off}}"], None),
        (f"{CURRENT}, compliance: [0 V, 3 V]", [ON], None),
        (BOTH, [ON], None),
    ],
)
def test_a_leftover_compliance(lab, limits, steps, line):
    write_bench(lab, limits)
    if line:
        assert_one(warnings(lab, steps), rf"^sequence.yaml:{line}: bias .* compliance was left .* in V at bench.yaml:5")
    else:
        assert warnings(lab, steps) == []


def test_a_setup_is_judged_when_it_comes_into_force_and_named_by_its_own_line(lab):
    write_bench(lab, CURRENT)
    setup = "setup:\n  bias: {mode: current, output: on}\n"
    assert warnings(lab, "set: {bias.compliance: 3 V}", setup) == []
    assert_one(warnings(lab, "wait: 1 s", setup), "^sequence.yaml:2: bias comes on")


@pytest.mark.parametrize(
    ("limits", "steps", "line"),
    [
        ("", [SWEEP], 2),
        ("", ["wait: 1 s", "set: {vna.output: on}"], 3),
        ("", [f"repeat: {{times: 3, do: [{SWEEP}]}}", "set: {vna.power: -20 dBm}"], 2),
        ("", ["set: {vna.power: -20 dBm}", SWEEP], None),
        ("", [f"sweep: {{over: vna.power, values: [-20 dBm, -10 dBm], do: [{SWEEP}]}}"], None),
        ("", ["set: {vna.output: off}", SWEEP], None),
        ("", ["set: {vna.points: 11}"], None),
        ("power: [-40 dBm, -7 dBm]", [SWEEP], None),
    ],
)
def test_a_leftover_power(lab, limits, steps, line):
    write_bench(lab, "current: [0 A, 7 A]", analyser=limits)  # a source that is not used draws no warning
    if line:
        assert_one(warnings(lab, steps), rf"^sequence.yaml:{line}: vna radiates .*; set `power`, .* at bench.yaml:7")
    else:
        assert warnings(lab, steps) == []


@pytest.mark.parametrize(
    ("command", "count"),
    [
        ("check sequence.yaml", 4),
        ("run sequence.yaml", 4),
        ("queue add sequence.yaml", 4),
        ("doctor", 2),
        ("set bias.nplc=1 bias.mode=current", 2),
        ("set vna.points=11", 0),
    ],
)
def test_the_commands_warn_and_go_on(lab, command, count):
    write_bench(lab, "current: [0 A, 7 A]", "voltage: 1 V/s")
    lab.sequence([ON, SWEEP], "")
    arguments = [*command.split(), "--bench", lab.bench, "--sim"]
    result = lab.cli(*arguments)
    located = re.findall(r"warning: (\w+\.yaml:\d+)", result.output)
    assert result.exit_code == 0
    assert located == ["bench.yaml:5", "bench.yaml:6", "sequence.yaml:2", "sequence.yaml:3"][:count]
    if not command.startswith("queue"):
        assert sum(".yaml:" in each for each in json.loads(lab.cli(*arguments, "--json").stdout)["warnings"]) == count
