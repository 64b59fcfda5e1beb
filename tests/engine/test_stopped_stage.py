"""Whole runs in which somebody stops or moves the stage."""

import numpy as np
import pytest

from labctl.common.clock import VirtualClock
from support.scans import eo_bench, scan_sequence, scene
from support.stages import HANDS, enabled

each_model = pytest.mark.parametrize("model", HANDS)
STEPPED = "from: 30 ps, to: 70 ps, step: 4 ps, settle: 0.2 s"
FLYING = "mode: flying, speed: 1.5 mm/s, from: 30 ps, to: 70 ps, step: 1 ps"


class Watched(VirtualClock):
    """Does something once, in the first wait at whose start the condition holds."""

    condition = action = None

    def sleep(self, seconds):
        if self.action and self.condition():
            action, self.action = self.action, None
            super().sleep(seconds / 4)
            action()
            seconds *= 3 / 4
        super().sleep(seconds)


def reach_in(bench, model, act, condition, *faults):
    """Returns a list that gets each move which the stage begins after the hand."""
    axis, moves = bench.scene.axes["delay"], []

    def action():
        bench.inject("hand", "delay", commands=HANDS[model][act])
        for fault in faults:
            bench.inject(fault, "delay", exchange=1)
        move = axis.move
        axis.move = lambda *arguments: (moves.append(arguments), move(*arguments))

    bench.clock.condition, bench.clock.action = lambda: condition(axis), action
    return moves


def assert_ended_by_the_hand(outcome):
    assert outcome.status != "done"
    assert any(cause in outcome.message for cause in ("switched off", "stopped", "was moved")), outcome.message


def assert_true(scan):
    assert np.abs(scan.x - scene().waveform(scan.delay.values)).max() < 25e-6


@each_model
@pytest.mark.parametrize(
    ("act", "moving", "faults"),
    [("key", True, ()), ("stop", True, ("dropped_link",)), ("disable", False, ("garbage",)), ("jog", False, ())],
)
def test_a_stepped_scan_ends_and_a_resume_finishes_it(lab, model, act, moving, faults):
    eo_bench(lab, drivers=(model, "srs-sr830"))
    with lab.served(Watched(0.0)) as bench:
        moves = reach_in(bench, model, act, lambda axis: axis.position() > 0.027 and axis.moving() == moving, *faults)
        assert_ended_by_the_hand(lab.run(scan_sequence(lab, STEPPED)))
        assert (moves, enabled(bench.simulators["delay"])) == ([], act in ("stop", "jog"))
        assert 0 < lab.record().points < 11
        assert lab.resume().status == "done"
        assert all(target > 0.02 for target, *_ in moves)  # none is a search for home
    assert_true(lab.load("scan"))


@each_model
@pytest.mark.parametrize(("act", "faults"), [("key", ()), ("stop", ()), ("key", ("garbage",)), ("stop", ("garbage",))])
def test_a_flight_that_is_stopped_yields_no_point_and_is_not_flown_again(lab, model, act, faults):
    eo_bench(lab, drivers=(model, "srs-sr830"))
    with lab.served(Watched(0.0)) as bench:
        moves = reach_in(bench, model, act, lambda axis: axis.position() > 0.027, *faults)
        assert_ended_by_the_hand(lab.run(scan_sequence(lab, FLYING)))
        assert (moves, enabled(bench.simulators["delay"]), lab.record().points) == ([], act == "stop", 0)
        assert lab.resume().status == "done"
    assert_true(lab.load("scan"))


@each_model
@pytest.mark.parametrize("victim", ["delay", "lockin"])
def test_a_link_fault_in_flight_is_no_hand(lab, model, victim):
    eo_bench(lab, drivers=(model, "srs-sr830"))
    with lab.served(clock := Watched(0.0)) as bench:
        clock.condition = lambda: bench.scene.axes["delay"].position() > 0.027
        clock.action = lambda: bench.inject("garbage", victim, exchange=1)
        assert lab.run(scan_sequence(lab, FLYING)).status == "done"
    assert lab.events("retry")
    assert_true(lab.load("scan"))


@each_model
@pytest.mark.parametrize("act", ["key", "jog"])
def test_a_stage_that_is_not_read_spoils_the_point_too(lab, model, act):
    eo_bench(lab, drivers=(model, "srs-sr830"))
    points = "repeat: {times: 9, do: [wait: 5 s, measure: {read: lockin.x, as: level}]}"
    steps = ["set: {delay: {position: 10 mm}}", points]
    with lab.served(clock := Watched(0.0)) as bench:
        moves = reach_in(bench, model, act, lambda _: clock.now() > 20)
        assert_ended_by_the_hand(lab.run(lab.sequence(steps, "")))
    assert moves == []
    assert 0 < lab.record().points <= 4
