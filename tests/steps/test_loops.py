from itertools import combinations, pairwise

import numpy as np
import pytest

from labctl.steps.analyser.port_pairs import pairs_in_order

READ = "measure: {read: [bias.voltage, bias.current], as: iv}"


def swept(lab, keys):
    outcome = lab.run(lab.sequence(f"sweep: {{over: bias.current, {keys}, do: [{READ}]}}"))
    assert (outcome.status, outcome.message) == ("done", "")
    return lab.load("iv")


@pytest.mark.parametrize(
    ("keys", "milliamperes"),
    [
        ("from: 0.1 mA, to: 0.4 mA, step: 0.1 mA", ["0.1", "0.2", "0.3", "0.4"]),
        ("from: 7 mA, to: 2 mA, step: 2 mA", ["7", "5", "3"]),
        ("from: 1 uA, to: 1 mA, points: 4, spacing: log", ["0.001", "0.01", "0.1", "1"]),
        ("values: [3 mA, 1 mA, 3 mA]", ["3", "1", "3"]),
        ("from: 2 mA, to: 2 mA, step: 1 mA", ["2"]),
    ],
)
def test_a_sweep_sets_exactly_its_points(lab, keys, milliamperes):
    data = swept(lab, keys)
    assert data["bias.current"].values.tolist() == [float(f"{value}e-3") for value in milliamperes]
    np.testing.assert_allclose(data["bias.current_measured"], data["bias.current"], rtol=1e-5)


def test_a_sweep_turns_back_where_its_condition_is_met(lab):
    whole = swept(lab, "from: 1 mA, to: 7 mA, points: 7")["bias.voltage"].values
    limit = (whole[2] + whole[3]) / 2
    data = swept(
        lab, f"from: 1 mA, to: 7 mA, points: 7, there_and_back: on, until: {{reading: bias.voltage, above: {limit} V}}"
    )
    assert data["direction"].values.tolist() == ["forward", "back"]
    np.testing.assert_array_equal(data["bias.voltage"], [whole[:4], whole[:4]])


def test_a_condition_takes_its_own_reading_when_the_steps_do_not(lab):
    until = "until: {reading: bias.current, above: 2.5 mA}"
    lab.run(
        lab.sequence(
            f"sweep: {{over: bias.current, from: 1 mA, to: 7 mA, points: 7, {until}, "
            "do: [measure: {read: vna.s, as: s}]}"
        )
    )
    assert lab.load("s").sizes["bias.current"] == 3


def test_settings_move_together_along_one_axis(lab):
    data = swept(lab, "values: [1 mA, 2 mA, 3 mA], together: [{over: vna.power, from: -20 dBm, to: -10 dBm}]")
    assert data["vna.power"].dims == ("bias.current",)
    assert data["vna.power"].values.tolist() == [-20, -15, -10]


def test_included_steps_nest_like_any_others(lab):
    lab.write("parts/inner.yaml", f"parameters: {{n: 1}}\nsteps:\n  - repeat: {{times: $n, do: [{READ}]}}\n")
    lab.run(lab.sequence("repeat: {times: 2, do: [include: {file: parts/inner.yaml, with: {n: 3}}]}"))
    assert dict(lab.load("iv").sizes) == {"repeat": 2, "repeat_2": 3}
    assert {path.replace("\\", "/").rsplit("/")[-1] for path in lab.record().files} == {
        "sequence.yaml",
        "inner.yaml",
        "bench.yaml",
    }


@pytest.mark.parametrize("ports", range(2, 13))
def test_one_cable_moves_at_a_time(ports):
    order = pairs_in_order(ports)
    assert sorted(order) == list(combinations(range(1, ports + 1), 2))
    assert all((a[0] != b[0]) + (a[1] != b[1]) == 1 for a, b in pairwise(order))


def test_pairs_inside_a_loop_start_where_the_cables_are(lab):
    pairs = "port_pairs: {vna: vna, ports: 3, names: [anode, cathode, detector], do: [measure: {read: vna.s, as: s}]}"
    lab.run(lab.sequence(["set: {bias.current: 4 mA}", f"repeat: {{times: 2, do: [{pairs}]}}"]))
    prompts = [event.message for event in lab.events("operator")]
    assert len(prompts) == 5
    assert prompts[0].endswith("Terminate device port 3 (detector) with 50 ohm.")
    s = lab.load("s")["vna.s"]
    np.testing.assert_array_equal(s[0], s[1])
