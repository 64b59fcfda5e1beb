import re

import numpy as np
import pytest

from benchmarks import cmrr_coverage
from labctl.common.errors import InputError
from labctl.drivers import DRIVERS
from labctl.sim_instruments import SimulatedBench
from labctl.sim_instruments.scenes.cabling import NetworkScene
from support.calibrating import (
    AMPLIFIER,
    CORRECT,
    FREQUENCY,
    KIT,
    MEASURE,
    SETUP,
    amplifier_bench,
    calibrate,
    stop_at_point,
    touchstone,
)
from support.lab import LASER_SETUP

LINES = "permittivity_estimate: 5, capacitance: 150 pF/m"


def run(lab, *steps, rest=CORRECT, setup=SETUP):
    outcome = lab.run(lab.sequence(steps, setup, rest))
    assert outcome.status == "done", outcome.message
    return outcome


def said(lab):
    return [event.message for event in lab.events("operator")]


@pytest.mark.parametrize(
    ("keys", "prompts"),
    [
        (f"method: solt, {KIT}, thru: {{delay: 77 ps}}, port2: {{open: {{c0: 80 fF}}}}", 5),
        ("method: tosm, isolation: on, plane: probe", 6),
        (f"method: unknown_thru, {KIT}, thru: {{delay: 120 ps, z0: 45 ohm}}", 5),
        (f"method: trl, lines: [0 mm, 14 mm], {LINES}", 5),
        (f"method: trl, lines: [16 mm, 2 mm], reflect: {{estimate: open}}, {LINES}", 5),
        (f"method: multiline_trl, lines: [0 mm, 9 mm, 25 mm, 70 mm], plane: probe, {LINES}", 6),
    ],
)
def test_each_method_recovers_the_device(lab, keys, prompts):
    amplifier_bench(lab)
    outcome = run(lab, calibrate(keys), MEASURE)
    assert np.abs(lab.load("raw")["vna.s"].values - AMPLIFIER).max() > 0.1
    assert np.abs(lab.load("device")["s"].values - AMPLIFIER).max() < 1e-6
    assert len(said(lab)) == prompts
    assert not outcome.warnings


def test_one_port_from_offset_shorts_and_a_file(lab):
    amplifier_bench(lab, s=AMPLIFIER[:, :1, :1])
    lab.write("load.s1p", touchstone(AMPLIFIER[:, 1:, 1:]))
    standards = "{flush short: {kind: short}, long short: {kind: short, delay: 55 ps}, poor load: load.s1p}"
    rest = CORRECT.replace("}", ", port: 1}")
    run(lab, calibrate(f"method: sol, standards: {standards}"), MEASURE, rest=rest)
    assert np.abs(lab.load("device")["s"].values - AMPLIFIER[:, :1, :1]).max() < 1e-6
    assert said(lab)[2:] == [
        "Connect the poor load to vna port 1.",
        "Connect the device to vna, in place of the standard.",
    ]


def test_one_path_with_the_device_turned_round(lab):
    amplifier_bench(lab)
    turn = "prompt: {text: Turn it round, simulate: {analyser: vna, ports: [2, 1]}}"
    steps = calibrate(f"method: one_path, {KIT}"), MEASURE, turn, MEASURE.replace("as: raw", "as: back")
    run(lab, *steps, rest=CORRECT.replace("}", ", flipped: back}"))
    assert np.abs(lab.load("device")["s"].values - AMPLIFIER).max() < 1e-6


def test_a_second_tier_gives_the_probe_and_the_device_at_its_tips(lab):
    amplifier_bench(lab, "noise: off, fixtures: {1: {delay: 90 ps}, 2: {delay: 70 ps, impedance: 45 ohm}}")
    first = "calibrate: {vna: vna, method: sol, as: coax}"
    run(lab, first, calibrate(f"method: multiline_trl, lines: [0 mm, 9 mm, 25 mm], first_tier: coax, {LINES}"), MEASURE)
    assert np.abs(lab.load("device")["s"].values - AMPLIFIER).max() < 1e-6
    assert np.abs(lab.load("cal_head")["s"].values[:, 1, 0] - np.exp(-2j * np.pi * FREQUENCY * 90e-12)).max() < 1e-6
    assert said(lab)[3] == "Land the probes of vna ports 1 and 2 on the reflect (short)."


SWITCH = (
    "  matrix: {driver: minicircuits-rc, address: 'TCPIP::127.0.0.1::23::SOCKET', analyser: vna, "
    "paths: {1-2: {A: 1, B: 1}, 1-3: {A: 1, B: 2}, 2-3: {A: 2, B: 2}}}\nsimulation"
)


@pytest.mark.parametrize(
    ("old", "new"), [("INSTR'}", "INSTR', ports: 4}"), ("simulation", SWITCH)], ids=["4", "switch"]
)
def test_pairs_with_ways_of_their_own_get_a_calibration_each(lab, old, new):
    device = np.pad(AMPLIFIER, ((0, 0), (0, 1), (0, 1))) + np.diag([0, 0, 0.4])
    amplifier_bench(lab, s=device)
    lab.write("bench.yaml", lab.bench.read_text().replace(old, new))
    for_pairs = "port_pairs: {{vna: vna, ports: 3, do: [{}]}}".format
    run(lab, for_pairs(calibrate(f"method: solt, {KIT}")), for_pairs(MEASURE))
    assert list(lab.load("cal")["pair"]) == ["1-2", "1-3", "2-3"]
    pairs = lab.load("device")["s"].values
    assert np.abs(pairs[0] - AMPLIFIER).max() < 1e-6
    assert np.abs(pairs[1:, :, 1, 1] - 0.4).max() < 1e-6
    assert any("ports 2 and 3" in words for words in said(lab))
    assert ["device" in words for words in said(lab)] == [False] * 12 + [True]
    once = [
        f"set: {{{'matrix.path' if new == SWITCH else 'vna.pair'}: 1-2}}",
        calibrate("method: solt"),
        for_pairs(MEASURE),
    ]
    with pytest.raises(InputError, match="calibrate inside a port_pairs"):
        lab.run(lab.sequence(once, SETUP, CORRECT))


def test_definitions_are_honoured_on_a_logarithmic_sweep(lab):
    amplifier_bench(lab, s=np.broadcast_to(AMPLIFIER[0], AMPLIFIER.shape))
    run(lab, calibrate(f"method: solt, {KIT}"), MEASURE, setup=SETUP.replace("points: 81", "points: 81, spacing: log"))
    assert np.abs(lab.load("device")["s"].values - AMPLIFIER[0]).max() < 1e-6


def test_the_analysers_own_correction_is_bypassed_and_left_on(lab):
    amplifier_bench(lab)
    both = "measure: {read: [vna.s, vna.raw], as: raw}"
    run(lab, calibrate("method: solt"), both, setup=SETUP.replace(", correction: off", ""))
    assert np.abs(lab.load("device")["s"].values - AMPLIFIER).max() < 1e-6
    assert lab.record().instruments["vna"]["settings"]["correction"] is True


def mistaken(monkeypatch, change):
    """An operator who connects `change(standard)` when asked for a standard."""
    operate = SimulatedBench.operate

    def wrongly(bench, request):
        operate(bench, request | {"standard": change(request["standard"])} if "standard" in request else request)

    monkeypatch.setattr(SimulatedBench, "operate", wrongly)


def swap_open_and_short(table):
    return table | {"re": (np.array(table["re"]) * (1 - 2 * np.eye(len(table["re"][0])))).tolist()}


@pytest.mark.parametrize(
    ("keys", "change", "words"),
    [
        ("method: solt", swap_open_and_short, "swapped"),
        (
            f"method: multiline_trl, lines: [0 mm, 9 mm, 25 mm, 70 mm], {LINES}",
            lambda given: given | {"length": 0.03} if given.get("length") == 0.025 else given,
            "the 25 mm line behaves as if its length were 30 mm",
        ),
        (f"method: trl, lines: [0 mm, 25 mm], {LINES}", lambda given: given, "at 2.4 GHz to 2.85 GHz: .* 180°"),
    ],
)
def test_a_fault_is_named_before_the_device_is_asked_for(lab, monkeypatch, keys, change, words):
    amplifier_bench(lab)
    mistaken(monkeypatch, change)
    run(lab, calibrate(keys), MEASURE)
    warning = lab.events("warning")[0]
    assert re.search(words, warning.message)
    assert warning.id < lab.events("operator")[-1].id
    assert lab.load("device")["flags"].any()


def test_the_bias_stays_off_until_the_device_is_back(lab, monkeypatch):
    seen = []
    network = NetworkScene.network

    def watched(scene, *arguments):
        seen.append(scene.bias)
        return network(scene, *arguments)

    monkeypatch.setattr(NetworkScene, "network", watched)
    steps = "set: {bias.current: 3 mA}", calibrate("method: sol"), "set: {bias.current: 4 mA}", "wait: 1 s", MEASURE
    run(lab, *steps, setup=LASER_SETUP, rest="")
    assert seen[-1] == pytest.approx(4e-3)
    assert len(seen) >= 4
    assert set(seen) == {0, seen[-1]}
    assert not any(seen[:3])


@pytest.mark.parametrize(("fails_at", "asked_again"), [(4, 7), (9, 1)])
def test_a_resumed_run_goes_on_at_its_standard_and_keeps_its_calibration(lab, monkeypatch, fails_at, asked_again):
    amplifier_bench(lab)
    stop_at_point(monkeypatch, fails_at)
    steps = calibrate(f"method: solt, {KIT}, connections: 2, store_as: coax"), MEASURE
    assert lab.run(lab.sequence(steps, SETUP, CORRECT)).status == "stopped"
    before = len(said(lab))
    assert lab.resume().status == "done"
    assert len(said(lab)) - before <= asked_again
    assert np.abs(lab.load("device")["s"].values - AMPLIFIER).max() < 1e-6
    with pytest.raises(InputError, match="no dataset 'cal@2'"):
        lab.load("cal@2")


def test_only_connections_count_as_independent(lab):
    amplifier_bench(lab, "noise: on")
    run(lab, calibrate("method: sol, sweeps: 2, connections: 3"), rest="")
    assert len(said(lab)) == 9
    assert dict(lab.load("cal_open").sizes).items() >= {("connection", 3), ("repeat", 2)}
    calibration = lab.load("cal")
    assert calibration.attrs["degrees_of_freedom"] == 2
    assert (calibration["directivity_uncertainty"] > 0).all()


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (f"repeat: {{times: 2, do: [{calibrate('method: sol')}]}}", "inside the loop over repeat"),
        (calibrate("method: trl, lines: [1 mm]"), "at least two lengths"),
        (calibrate("method: sol, thru: {delay: 1 ps}"), "sol takes no thru"),
        (calibrate("method: solt, open: {l0: 1 pH}"), "open takes no l0"),
        (calibrate("method: sol, port: 3"), "no port 3"),
        (calibrate("method: sol, first_tier: coax"), r"write \{stored: coax\}"),
    ],
)
def test_check_refuses(lab, step, message):
    with pytest.raises(InputError, match=rf"sequence.yaml:4: .*{message}"):
        lab.plan(lab.sequence(step, SETUP))


def test_check_refuses_an_analyser_without_switch_terms(lab, monkeypatch):
    driver = DRIVERS.find("rs-zvb")
    monkeypatch.setattr(driver, "readings", {name: driver.readings[name] for name in ("s", "raw")})
    with pytest.raises(InputError, match="needs switch terms"):
        lab.plan(lab.sequence(calibrate("method: unknown_thru"), SETUP))


def test_the_shipped_sequence_gives_the_rejection_of_the_published_netlist(tmp_path):
    cmrr = cmrr_coverage.rejection(tmp_path, 0, "off", repeats="1", currents="[3 mA, 4 mA]")["cmrr"]
    found = cmrr.sel({"bias.current": 4e-3}).sel(
        frequency=[0.1e9, 0.5e9, 1e9, 1.2e9, 2.1e9, 3e9, 4e9], method="nearest"
    )
    np.testing.assert_allclose(found, [50.32, 38.87, 33.00, 31.45, 26.91, 24.42, 24.72], atol=0.006)


def test_the_interval_of_cmrr_holds_the_truth_through_the_whole_chain(tmp_path):
    assert 0.88 < cmrr_coverage.held(tmp_path, range(1, 3)).mean() < 1
