"""`regulate` through the engine, on a power-over-fibre bench that could pass 7 mA."""

from pathlib import Path

import numpy as np
import pytest
import yaml

import labctl.sequences
from labctl.common.errors import InputError
from labctl.common.flags import Flag
from labctl.db import Database
from labctl.engine import runs
from labctl.engine.session import Conditions
from labctl.sim_instruments.scenes.laser import Laser

SHIPPED = Path(next(iter(labctl.sequences.__path__)))
SETUP = "setup:\n  meter: {wavelength: 850 nm, averages: 10}\n  pump: {mode: current, compliance: 2.5 V, output: on}\n"
REGULATE = "regulate: {adjust: pump.current, from: 0 mA, to: 300 mA, reading: meter.power, %s}"
FOUR = REGULATE % "target: 4 mA, through: {curve: %s, quantity: bias.current}"
SWEEP = (
    REGULATE % "targets: {from: 0.2 mW, to: 0.8 mW, points: 4}, do: [wait: 10 s, measure: {read: meter.power, as: m}]"
)
WIRED = [
    "set: {bias: {mode: current, compliance: 6 V, output: on}}",
    "sweep: {over: bias.current, from: 0 mA, to: 5 mA, points: 21, do: [measure: {read: meter.power, as: light}]}",
    "set: {bias.output: off}",
]


def bench(lab, seed=0, more=""):
    text = (SHIPPED / "bench-fibre.yaml").read_text(encoding="utf-8").replace("seed: 7", f"seed: {seed}")
    lab.write("bench.yaml", text.replace("100 mA/s", "1 A/s").replace("5 mA/s", "1 A/s") + more)


@pytest.fixture
def scenes(lab, monkeypatch):
    """The scene of each run, to ask what really happened."""
    from labctl.language.bench import Bench

    made, simulate = [], Bench.simulate

    def noting(self, clock, **how):
        simulators = simulate(self, clock, **how)
        made.append(simulators.scene)
        return simulators

    monkeypatch.setattr(Bench, "simulate", noting)
    bench(lab)
    return made


def test_the_bench_could_pass_7_ma_and_with_500_ohm_could_not(lab, scenes):
    sequence = lab.sequence("set: {pump.current: 300 mA}", SETUP)
    lab.run(sequence)
    lab.write("bench.yaml", lab.bench.read_text().replace("resistors: 200", "resistors: 500"))
    lab.run(sequence)
    assert scenes[0].peak_current > 8e-3
    assert 4e-3 < scenes[1].peak_current < 4.5e-3


def test_4_ma_is_reached_from_light_alone(lab, scenes):
    lab.run(lab.sequence(WIRED, "setup:\n  meter: {wavelength: 850 nm, averages: 10}\n"))
    for seed in range(5):
        bench(lab, seed)
        assert lab.run(lab.sequence(FOUR % "{run: 1, dataset: light}", SETUP)).status == "done"
        assert scenes[-1].peak_current == pytest.approx(4e-3, rel=0.01)
    stored = lab.load("regulated")
    assert float(stored["meter.power"]) == pytest.approx(scenes[-1].laser.power(4e-3) * 0.24, rel=0.01)
    assert float(stored["pump.current"]) == pytest.approx(30e-3 + 4e-3 / 0.06 / 0.65, rel=0.01)


def curve_file(lab, laser, top=7e-3):
    rows = "".join(f"{i},{0.24 * laser.power(i)}\n" for i in np.linspace(0, top, 71))
    return lab.write("curve.csv", "bias.current [A],power [W]\n" + rows)


def test_the_curve_may_be_a_file_and_is_tried_before_the_run(lab, scenes):
    curve_file(lab, Laser(rollover=12e-3))
    assert lab.run(lab.sequence(FOUR % "curve.csv", SETUP)).status == "done"
    assert scenes[0].peak_current == pytest.approx(4e-3, rel=0.01)
    for laser, top, cause in [(Laser(), 3e-3, "outside the curve"), (Laser(rollover=3e-3), 7e-3, "turned back")]:
        curve_file(lab, laser, top)
        with pytest.raises(InputError, match=cause):
            lab.plan(lab.sequence(FOUR % "curve.csv", SETUP))


def test_a_curve_of_another_run_is_tried_before_this_one_starts(lab, scenes):
    lab.run(lab.sequence(WIRED, ""))
    for step, cause in [
        (FOUR % "{stored: light}", "light"),
        (FOUR.replace("4 mA", "6 mA") % "{run: 1, dataset: light}", "6 mA is outside the curve"),
    ]:
        checked = lab.cli("check", lab.sequence(step, SETUP), "--bench", lab.bench)
        assert (checked.exit_code, cause in checked.stderr) == (2, True)
        with pytest.raises(InputError, match=cause):
            lab.run(lab.sequence(step, SETUP))
    assert len(scenes) == 1


def test_a_simulated_curve_cannot_steer_real_instruments(lab):
    bench(lab)
    lab.run(lab.sequence(WIRED, ""))
    with lab.served() as simulators:
        unmarked = yaml.safe_load(lab.bench.read_text(encoding="utf-8"))
        lab.bench.write_text(yaml.safe_dump({"instruments": unmarked["instruments"]}), encoding="utf-8")
        plan = lab.plan(lab.sequence(FOUR % "{run: 1, dataset: light}", SETUP))
        with Database(lab.db) as database:
            outcome = runs.start(plan, database, conditions=Conditions(clock=simulators.clock))
    assert "cannot steer real instruments" in outcome.message
    assert simulators.scene.peak_current == 0


@pytest.mark.parametrize(("share", "cause"), [("0", "detector blocked"), ("20 %", "out of reach")])
def test_missing_light_does_not_drive_the_laser_to_its_limit(lab, scenes, share, cause):
    bench(lab, more=f"  light_on_meter: {share}\n")
    outcome = lab.run(lab.sequence(REGULATE % "target: 0.6 mW", SETUP))
    assert (outcome.status, cause in outcome.message) == ("failed", True)
    assert scenes[0].peak_current < 2.5e-3
    assert not scenes[0].report()["outputs"]["pump"]


def test_a_skipped_target_is_flagged_and_not_measured(lab, scenes):
    step = REGULATE % "targets: [0.3 mW, 5 mW, 0.4 mW], on_miss: skip, do: [measure: {read: meter.power, as: m}]"
    outcome = lab.run(lab.sequence(step, SETUP))
    assert "5 mW was missed" in outcome.warnings[0]
    assert list(lab.load("regulated")["flags"]) == [0, Flag.NOT_SETTLED, 0]
    assert lab.load("m")["meter.power_measured"].values == pytest.approx([0.3e-3, 0.4e-3], rel=0.007)


@pytest.mark.parametrize(
    ("guard", "at", "duration"),
    [("", 4, 0), ("", 18, 20), ("abort", 4, 20), ("abort", 18, 0), ("pause", 18, 20), ("pause, make_safe: on", 18, 20)],
)
def test_an_open_interlock_ends_the_run_by_name_and_the_pump_stays_off(lab, scenes, guard, at, duration):
    bench(lab, more=f"  faults: [{{kind: open_interlock, instrument: pump, at: {at} s, duration: {duration} s}}]\n")
    guards = f"guards: [{{reading: pump.interlock, below: 1, action: {guard}}}]" if guard else ""
    outcome = lab.run(lab.sequence(SWEEP, SETUP, guards))
    assert (outcome.status, "interlock" in outcome.message) == ("failed", True)
    assert lab.record().points == (0 if at == 4 else 3)
    assert (scenes[0].report()["outputs"]["pump"], scenes[0].bias) == (False, 0)
    assert scenes[0].peak_current < 3e-3


def test_it_resumes_after_a_trip_and_rides_out_a_dropped_link(lab):
    bench(lab)
    with lab.served() as simulators:
        simulators.inject("open_interlock", "pump", at="18 s")
        assert lab.run(lab.sequence(SWEEP, SETUP)).status == "failed"
        before = lab.load("regulated")
        simulators.inject("dropped_link", "meter", exchange=30)
        assert lab.resume().status == "done"
        assert lab.events("retry")
    after = lab.load("regulated")
    assert after.isel({"meter.power": [0, 1]}).equals(before)
    assert lab.load("m")["meter.power_measured"].values == pytest.approx([2e-4, 4e-4, 6e-4, 8e-4], rel=0.007)


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (REGULATE.replace("300", "301") % "target: 1 mW", "outside the bench's limits"),
        (REGULATE % "target: 4 mA", "is `through` missing"),
        (REGULATE % "target: 0 W", "give it with a unit"),
        (REGULATE % "target: 1 mW, targets: [1 mW]", "either target or targets"),
        (REGULATE % "targets: {from: 1 mW, points: 3}", "missing"),
        (REGULATE % "target: 1 mW, respond_by: 400 mA", "between from and to"),
        (REGULATE % "target: 1 mW, on_miss: skip", "needs `do`"),
        (REGULATE.replace("pump.current", "meter.averages") % "target: 1 mW", "moves in steps"),
        (FOUR % "later", "no dataset 'later'"),
        (FOUR.replace("4 mA", "8 mA") % "{stored: x}", "8 mA is outside the bench's limits"),
        (["set: {pump.output: off}", REGULATE % "target: 1 mW"], "output off"),
    ],
)
def test_check_refuses(lab, step, cause):
    bench(lab)
    with pytest.raises(InputError, match=rf"sequence.yaml:\d+: .*{cause}"):
        lab.plan(lab.sequence(step, SETUP))
