"""One sequence, and three benches: by hand, through a switch, and on an analyser with enough ports."""

import numpy as np
import pytest

from labctl.common.errors import InputError
from support.analysers import device_file, truth
from support.calibrating import stop_at_point
from support.lab import LASER_BENCH, LASER_SETUP

SETUP = "setup:\n  vna: {start: 1 GHz, stop: 3 GHz, points: 5, power: -10 dBm, if_bandwidth: 10 Hz}\n"
PAIRS = "port_pairs: {vna: vna, ports: 4, do: [{measure: {read: vna.s, as: pairs}}]}"
COMBINE = "process:\n  device: {op: combine, input: pairs}\n"
PATHS = {f"{i}-{j}": {"A": i, "B": j} for i, j in [(1, 2), (1, 3), (1, 4), (2, 3), (4, 2), (3, 4)]}
LASER = "port_pairs: {vna: vna, ports: 3, do: [{measure: {read: [vna.s, bias.current], as: pairs}}]}"


def matrix(**keys):
    address = "TCPIP::127.0.0.1::23::SOCKET"  # never reached: the simulator stands in
    return (
        f"  matrix: { {'driver': 'minicircuits-rc', 'address': address, 'analyser': 'vna', 'paths': PATHS} | keys }\n"
    )


def bench(lab, model="rs-zvb", ports=2, others=""):
    vna = f"  vna: {{driver: {model}, address: 'GPIB0::20::INSTR', ports: {ports}}}\n"
    scene = f"simulation: {{scene: touchstone, device: {device_file(lab.folder).name}, noise: off}}"
    lab.write("bench.yaml", f"instruments:\n{vna}{others}{scene}")


def laser_bench(lab, **keys):
    lab.write("bench.yaml", LASER_BENCH.replace("simulation:", matrix(**keys) + "simulation:"))


def done(outcome):
    assert outcome.status == "done", outcome.message
    return outcome


@pytest.mark.parametrize(
    ("model", "ports", "prompts"), [("keysight-pna", 2, 6), ("rs-zva", 4, 1), ("keysight-e5071c", 4, 1)]
)
def test_by_hand_or_directly(lab, model, ports, prompts):
    bench(lab, model, ports)
    sequence = lab.sequence([PAIRS, "measure: {read: vna.s, as: whole}"], SETUP, COMBINE)
    done(lab.run(sequence))
    assert lab.load("device")["s"].values == pytest.approx(truth(), abs=1e-7)
    assert len(lab.events("operator")) == prompts
    record = lab.record()
    assert record.ended - record.started == pytest.approx(record.planned_seconds, rel=0.05)
    if ports == 4:
        assert lab.load("whole")["vna.s"].values == pytest.approx(truth(), abs=1e-7)


def test_through_a_switch_with_a_calibration_for_each_path(lab):
    bench(lab, others=matrix())
    kit = ("open", "short", "match", "thru")
    standards = ", ".join(f"{kind}: {{measured: {{run: {run}, dataset: pairs}}}}" for run, kind in enumerate(kit, 1))
    recipe = f"""\
        process:
          paths: {{op: solt, {standards}}}
          corrected: {{op: correct, input: pairs, calibration: paths}}
          device: {{op: combine, input: corrected, terminations: unknown}}
        """
    with lab.served() as simulators:
        for kind in kit:
            simulators.operate({"analyser": "vna", "standard": {"kind": kind}, "on": [1, 2]})
            done(lab.run(lab.sequence(PAIRS, SETUP)))
        simulators.operate({"analyser": "vna"})
        sequence = lab.sequence(PAIRS, SETUP, recipe)
        forecast = lab.plan(sequence).forecast
        assert not done(lab.run(sequence)).warnings
        report = simulators.report()
    assert (forecast.reconnections, forecast.prompts, lab.events("operator")) == (0, 0, [])
    assert (report["switched_while_live"], report["connected"]["vna"]) == ([], [])
    assert np.abs(lab.load("pairs")["vna.s"].values[0] - truth()[:, :2, :2]).max() > 0.1
    assert lab.load("device")["s"].values == pytest.approx(truth(), abs=1e-9)
    assert lab.record().ended - lab.record().started == pytest.approx(forecast.seconds, rel=0.05)


@pytest.mark.parametrize(("sources", "live"), [([], ["bias"]), (["bias"], [])])
def test_sources_stay_on_unless_the_bench_says_otherwise(lab, sources, live):
    laser_bench(lab, sources=sources)
    with lab.served() as simulators:
        done(lab.run(lab.sequence(["set: {bias.current: 4 mA, vna.output: on}", LASER])))
        assert simulators.report()["switched_while_live"] == live
    assert lab.load("pairs")["bias.current"].values == pytest.approx([4e-3] * 3)


def test_resume_and_recovery_restore_the_path(lab, monkeypatch):
    laser_bench(lab, sources=["bias"])
    waiting = LASER.replace("do: [", "do: [{wait: 10 s}, ")
    sequence = lab.sequence(["set: {bias.current: 4 mA}", waiting], LASER_SETUP)
    done(lab.run(sequence))
    undisturbed = lab.load("pairs")["vna.s"].values
    lab.write("bench.yaml", lab.bench.read_text() + "  faults: [{kind: power_cycle, instrument: matrix, at: 5 s}]\n")
    stop_at_point(monkeypatch, 2)
    assert lab.run(sequence).status == "stopped"
    assert "matrix: it was restarted" in lab.events("retry")[0].message
    done(lab.resume())
    assert lab.load("pairs")["vna.s"].values == pytest.approx(undisturbed)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"paths": {"1-2": {"A": 1}}}, "matrix has no path 1-"),
        ({"analyser": "vnq"}, "no instrument 'vnq'.*vna"),
        ({"sources": ["bais"]}, "no instrument 'bais'"),
        ({"paths": {"1-2": {"A": 1}, "1-3": {"A": 1}}}, "same positions"),
        ({"paths": {"1-2": {"A": 1}, "1-3": {"B": 1}}}, "same switches"),
    ],
)
def test_a_wrong_matrix_is_found_before_the_run(lab, keys, cause):
    laser_bench(lab, **keys)
    with pytest.raises(InputError, match=cause):
        lab.plan(lab.sequence(LASER))
