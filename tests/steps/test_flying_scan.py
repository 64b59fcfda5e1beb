from itertools import cycle

import numpy as np
import pytest

from benchmarks.flying_scan import measure
from labctl.common.clock import VirtualClock
from labctl.common.errors import InputError
from labctl.common.flags import Flag
from labctl.datasets import network
from labctl.drivers import DRIVERS
from labctl.drivers.lockins.srs_sr830 import SrsSr830
from labctl.drivers.stages.base import Stage
from labctl.engine.session import Conditions
from support import operate
from support.scans import FILTER, PS, eo_bench, scan_sequence, scanned, scene, shift
from support.wire import Wire

WINDOW = "mode: flying, from: 30 ps, to: 70 ps, step: 1 ps"
SLOW = f"{WINDOW}, speed: 1.5 mm/s"  # 0.1 s a point
STAGES = [name for name in DRIVERS if DRIVERS[name].kind == "stage"]
LOCKINS = [name for name in DRIVERS if DRIVERS[name].kind == "lockin"]


def speed_of(bench):
    wire = Wire(bench.addresses["delay"])
    try:
        return float(wire.ask("1VA?")), bench.report()["moving"]["delay"]
    finally:
        wire.close()


def test_the_benchmark_in_short(tmp_path):
    stepped, flying = (measure(kind, 300, 0, tmp_path) for kind in ("stepped", "triggered"))
    assert stepped.seconds / flying.seconds > 4
    assert flying.error == pytest.approx(stepped.error, rel=0.1)
    assert flying.over_limit < 1.15
    assert abs(flying.peak_shift) < 0.1
    assert abs(flying.correlation) < 0.2


@pytest.mark.parametrize(
    ("drivers", "cable"),
    [
        *(((stage, lockin), "trigger: delay") for stage, lockin in zip(STAGES, cycle(LOCKINS))),
        *(
            (("newport-esp301", lockin), cable)
            for lockin in ("srs-sr830", "srs-sr860")
            for cable in ("trigger: delay", "")
        ),
    ],
)
def test_any_stage_and_lockin_put_the_pulse_in_its_place_both_ways(lab, drivers, cable):
    eo_bench(lab, "noise: off, chopper: 50 kHz, backlash: 0.1 mm", "backlash: 0.1 mm", cable, drivers)
    scan = scanned(lab, f"{WINDOW}, bandwidth: 400 GHz, both_directions: on")
    assert scan.x.dims == ("repeat", "delay")
    assert list(scan.direction.values) == ["forward", "back"]
    assert "flags" not in scan
    assert np.abs(shift(scan)).max() < 0.01 * PS  # the filter's lag is 0.3 ps, and the backlash 0.67 ps
    assert np.abs(scan.x - scene().waveform(scan.delay.values)).max() < 35e-6
    drive = 0.02 + scan.delay.values * 299_792_458 / 2 - np.array([[0], [1e-4]])
    assert scan.position.values == pytest.approx(drive, abs=1e-6)


def test_the_bandwidth_asked_for_loses_3_db(lab):
    eo_bench(lab, "noise: off, line_end: 50 ohm", "zero: 60 mm, sign: -1")
    keys = "mode: flying, from: 0 ps, to: 199.5 ps, step: 0.5 ps, bandwidth: 50 GHz"
    scan = scanned(lab, keys, lockin="time_constant: 30 ms, slope: 18 dB/oct, sensitivity: 10 mV")
    turn = np.exp(-2j * np.pi * 50e9 * scan.delay.values)
    ratio = (scan.x.values @ turn) / (scene(line_end="50 ohm").waveform(scan.delay.values) @ turn)
    assert 20 * np.log10(abs(ratio)) == pytest.approx(-3, abs=0.03)


def test_latency_shifts_a_scan_without_the_cable_only(lab):
    shifts = []
    for cable in ("", "trigger: delay"):
        eo_bench(lab, "latency: 20 ms, jitter: 0 s, trigger_jitter: 0 s", lockin=cable)
        scan = scanned(lab, f"{SLOW}, both_directions: on")
        shifts.append(shift(scan) / PS)
        assert "flags" not in scan
    assert np.array(shifts) == pytest.approx(np.array([[-0.2, 0.2], [0, 0]]), abs=0.01)  # 20 ms at 10 ps/s


def test_a_scan_longer_than_the_buffer_in_ranges_is_seamless_and_well_timed(lab, monkeypatch):
    monkeypatch.setattr(SrsSr830, "buffer_size", 700)
    eo_bench(lab, lockin="trigger: delay")
    ranges = "[{from: 0 ps, to: 40 ps, step: 2 ps}, {from: 40 ps, to: 60 ps, step: 0.25 ps}]"
    scan = scanned(lab, f"mode: flying, ranges: {ranges}, speed: 1 mm/s, repeats: 3")
    assert scan.delay.values == pytest.approx(np.r_[0:40:2, 40:60.1:0.25] * PS, abs=1e-18)
    assert np.abs(scan.x - scene().waveform(scan.delay.values))[:, 21:].max() < 3e-6
    record = lab.record()
    assert record.points == record.planned_points
    assert record.ended - record.started == pytest.approx(record.planned_seconds, rel=0.05)


@pytest.mark.parametrize(
    ("stage", "keys", "cause"),
    [
        ("limits: {position: [24.4 mm, 99 mm]}", WINDOW, "outside the bench's limits.*of run-up"),
        ("limits: {delay: [0 ps, 71 ps]}", WINDOW, "outside the bench's limits.*of run-up"),
        ("limits: {speed: [2 mm/s, 9 mm/s]}", SLOW, "1.5 mm/s is outside the bench's limits"),
        ("", f"{WINDOW}, speed: 30 mm/s, bandwidth: 400 GHz", r"the bandwidth is \d+ GHz, not 400 GHz; fly at"),
        ("", f"{WINDOW}, speed: 100 mm/s", "under two samples a point"),
        ("", f"{WINDOW}, bandwidth: 500 GHz", "hold a bandwidth of 440 GHz at most"),
        ("", "mode: flying, values: [1 ps, 3 ps]", "evenly spaced"),
        ("", "from: 0 ps, to: 9 ps, step: 1 ps, speed: 1 mm/s", "belongs to mode: flying"),
    ],
)
def test_check_refuses(lab, stage, keys, cause):
    eo_bench(lab, stage=stage)
    with pytest.raises(InputError, match=rf"sequence.yaml:\d+: .*{cause}"):
        lab.plan(scan_sequence(lab, keys))


def test_check_needs_the_filter_and_a_real_stage_on_the_cable(lab):
    eo_bench(lab)
    with pytest.raises(InputError, match="set lockin's time_constant and slope"):
        lab.plan(scan_sequence(lab, WINDOW, lockin="slope: 6 dB/oct"))
    eo_bench(lab, lockin="trigger: dely")
    with pytest.raises(InputError, match="did you mean 'delay'"):
        lab.plan(scan_sequence(lab, WINDOW))


def test_a_loose_trigger_cable_is_reported(lab):
    eo_bench(lab, lockin="trigger: delay")
    with lab.served() as bench:
        bench.simulators["lockin"].cabled_to = None
        assert "no trigger came from delay" in lab.run(scan_sequence(lab, WINDOW)).message
        assert speed_of(bench) == (20, False)


def test_overload_is_flagged_where_it_is_or_ranged_away(lab):
    eo_bench(lab, "noise: off, initial: {lockin: [SENS 17]}")
    truth = scene().waveform(np.arange(30, 71) * PS)
    flagged = scanned(lab, WINDOW, lockin=FILTER).flags.values == Flag.OVERLOAD
    assert flagged[truth > 1e-3].all()
    assert not flagged[abs(truth) < 0.3e-3].any()
    ranged = scanned(lab, WINDOW, lockin=f"{FILTER}, sensitivity: auto")
    assert "flags" not in ranged
    assert ranged.x.max() == pytest.approx(truth.max(), rel=0.03)


def test_every_point_spoilt_by_a_lost_reference_is_flagged(lab):
    eo_bench(lab, "noise: off, faults: [{kind: lost_reference, at: 3.7 s, duration: 0.2 s}]")
    scan = scanned(lab, SLOW)
    spoilt = abs(scan.x - scene().waveform(scan.delay.values)) > 50e-6
    assert spoilt.any()
    assert (scan.flags[spoilt] == Flag.UNLOCKED).all()
    assert (scan.flags != 0).sum() < 10


def test_a_stage_that_is_off_its_speed_is_flagged(lab, monkeypatch):
    depart = Stage.depart

    def depart_too_fast(stage, target):
        stage._put("speed", 1.55e-3)
        return depart(stage, target)

    monkeypatch.setattr(Stage, "depart", depart_too_fast)
    eo_bench(lab, lockin="trigger: delay")
    outcome = lab.run(scan_sequence(lab, SLOW))
    assert lab.load("scan").flags[0] == Flag.NOT_SETTLED
    assert any("shifts a triggered scan" in warning for warning in outcome.warnings)


@pytest.mark.parametrize("fault", ["dropped_link", "power_cycle"])
@pytest.mark.parametrize(
    ("victim", "lockin"), [("delay", "srs-sr830"), ("lockin", "srs-sr830"), ("lockin", "srs-sr860")]
)
def test_a_fault_in_flight_costs_only_time(lab, lockin, fault, victim):
    eo_bench(lab, lockin="trigger: delay", drivers=("newport-esp301", lockin))
    with lab.served() as bench:
        bench.inject(fault, victim, at="4.5 s")
        scan = scanned(lab, SLOW)
        assert lab.events("retry")
        assert speed_of(bench) == (20, False)
    assert np.abs(scan.x - scene().waveform(scan.delay.values)).max() < 25e-6


def test_the_speed_comes_back_after_a_stop_and_after_a_crash(lab):
    eo_bench(lab, "noise: off, initial: {delay: [1VA12]}")
    clock = VirtualClock(0.0)
    with lab.served(clock) as bench:
        outcome = lab.run(scan_sequence(lab, SLOW), Conditions(out_of_time=lambda: clock.now() > 5))
        assert (outcome.status, lab.record().points) == ("stopped", 0)
        assert speed_of(bench) == (12, False)
        bench.simulators["delay"].prepare(["1VA1.5"])  # as a killed process leaves it
        assert lab.resume().status == "done"
        assert speed_of(bench) == (12, False)
    assert abs(shift(lab.load("scan"))) < 0.01 * PS


def test_source_response_takes_out_the_smoothing_of_a_flying_scan(lab):
    eo_bench(lab, "noise: off", stage="trigger_bit: 0", lockin="trigger: delay")
    flown = scanned(lab, "mode: flying, bandwidth: 50 GHz, from: 0 ps, to: 200 ps, step: 4 ps")
    true = flown.assign(x=flown.x.copy(data=scene().waveform(flown.delay.values))).drop_attrs(deep=False)
    frequency = [10e9, 25e9, 40e9]
    match, thru = network(np.zeros((3, 1, 1)), frequency), network(np.tile(1 - np.eye(2), (3, 1, 1)), frequency)
    keys = {"source": "match", "probe": "thru", "termination": "match", "input": "scan"}
    found, wanted = (
        operate("source_response", {"scan": s, "match": match, "thru": thru}, **keys)[0] for s in (flown, true)
    )
    np.testing.assert_allclose(found.magnitude, wanted.magnitude, rtol=0.01)
