"""A hand at each model of stage, judged by what the simulator does and is sent."""

import re
from contextlib import suppress

import pytest

from labctl.common.flags import Flag
from labctl.conformance.rig import Rig
from labctl.drivers import DRIVERS, InstrumentError, Intervention, LinkError, PowerCycled
from support.stages import HANDS, enabled

each_model = pytest.mark.parametrize("model", HANDS)
HERE, THERE = 0.01, 0.05
STARTS = re.compile(rb"^\d?(MO\r|MM1|IE|OR|PA)|^(SVO 1 1|FRF 1|MOV)|^(\x10\x02\x01\x01|\x43\x04|\x53\x04)")
HOMES = re.compile(rb"^\d?OR|^FRF 1|^\x43\x04")


class Interrupted(BaseException):
    """As Ctrl-C, which comes out of a wait."""


class Bench:
    def __init__(self, model, at=HERE, **keys):
        self.model, self.keys, self.rig = model, keys, Rig()
        self.stage = self.connect()
        self.simulator = self.rig.table.simulators["it"]
        self.axis = self.rig.table.axes["it"]
        if at is not None:
            self.stage.set(position=at, speed=0.02)

    def connect(self):
        return self.rig.connect("it", DRIVERS[self.model], self.model, **self.keys)

    def hand(self, act, **when):
        self.rig.inject("hand", "it", commands=HANDS[self.model][act], **when)

    def restart(self):
        self.rig.inject("power_cycle", "it")
        self.stage.connect()

    def in_motion(self, *events):
        """Let these happen 0.1 s into the next wait in which the carriage moves."""
        clock = self.rig.clock

        def sleep(seconds):
            if self.axis.moving() and seconds > 0.1:
                del clock.sleep
                clock.sleep(0.1)
                seconds -= 0.1
                for event in events:
                    event()
            type(clock).sleep(clock, seconds)

        clock.sleep = sleep

    def garble(self):
        self.rig.inject("garbage", "it", exchange=1)

    def go(self, target, flying):
        if flying:
            self.stage.prepare_flight(0.01, None)
            self.stage.depart(target)
            self.stage.confirm()
            self.stage.land(target, 9.0)
        else:
            self.stage.set(position=target)

    def point(self, position):
        """As the engine takes it, with its retry."""
        for _ in range(3):
            try:
                self.stage.set(position=position, speed=0.02)
                sample = self.stage.read(["position"])
                self.stage.confirm()
            except LinkError:
                self.stage.connect()
            else:
                return sample
        raise AssertionError("it never recovered")

    def exchanges_of_a_point(self):
        before = self.rig.table.faults.exchanges["it"]
        self.point(THERE)
        return range(1, self.rig.table.faults.exchanges["it"] - before + 1)

    def sent(self, pattern, since=0):
        return [message for message in self.rig.sent[since:] if pattern.search(message)]

    def assert_stays_stopped(self):
        self.rig.clock.sleep(20)
        stage, since, before = self.stage, len(self.rig.sent), (self.axis.position(), enabled(self.simulator))
        for recover in (lambda: None, stage.make_safe, stage.connect, self.restart):
            assert (self.axis.position(), enabled(self.simulator)) == before
            recover()
            for use in (
                lambda: stage.set(position=0.07),
                lambda: stage.apply({}),
                lambda: stage.read(["position"]),
                lambda: stage.depart(0.07),
                stage.confirm,
            ):
                with pytest.raises(Intervention, match=r"^it: "):
                    use()
        assert not self.sent(STARTS, since)


def interrupt():
    raise Interrupted


@each_model
def test_what_the_tests_take_for_starting_a_stage_is_what_it_is_sent(model):
    bench = Bench(model)
    assert len(bench.sent(HOMES)) == 1
    assert len(bench.sent(STARTS)) == (2 if model == "newport-smc100" else 3)


@each_model
@pytest.mark.parametrize("at", [0.0, HERE])
@pytest.mark.parametrize("act", ["key", "disable", "jog"])
@pytest.mark.parametrize("between", ["nothing", "make_safe", "connect"])
@pytest.mark.parametrize("use", ["apply", "read", "confirm"])
def test_a_hand_at_rest(model, at, act, between, use):
    bench = Bench(model, at)
    bench.hand(act)
    bench.rig.clock.sleep(5)
    since = len(bench.rig.sent)
    getattr(bench.stage, between, lambda: None)()
    with pytest.raises(Intervention, match="moved" if act == "jog" else "switched off|stopped"):
        getattr(bench.stage, use)(*{"apply": [{"position": THERE}], "read": [["position"]], "confirm": []}[use])
    assert not bench.sent(STARTS, since)
    assert enabled(bench.simulator) == (act == "jog")
    bench.assert_stays_stopped()


@each_model
@pytest.mark.parametrize("motion", ["move", "search", "flight"])
@pytest.mark.parametrize("act", ["key", "stop"])
@pytest.mark.parametrize("behind", ["nothing", "a link fault", "making safe"])
def test_a_hand_in_motion(model, motion, act, behind):
    bench = Bench(model, 0.1)
    stage, marks = bench.stage, []
    if motion == "search":
        bench.restart()
    events = {"a link fault": [bench.garble], "making safe": [lambda: bench.rig.clock.sleep(1), interrupt]}
    bench.in_motion(lambda: bench.hand(act), lambda: marks.append(len(bench.rig.sent)), *events.get(behind, []))
    with pytest.raises({"a link fault": LinkError, "making safe": Interrupted}.get(behind, Intervention)):
        bench.go(THERE, flying=motion == "flight")
    if behind == "a link fault":
        stage.connect()
    elif behind == "making safe":
        stage.make_safe()
    with pytest.raises(Intervention):
        stage.set(position=THERE)
    assert not bench.sent(STARTS, marks[0])
    assert 0.07 < bench.axis.position() < 0.1
    stage.make_safe()
    if motion == "flight":
        assert stage.get("speed") == pytest.approx(0.02)
    bench.assert_stays_stopped()


@each_model
@pytest.mark.parametrize("homing", [False, True])
@pytest.mark.parametrize("garbled", [False, True])
def test_the_stop_key_at_every_exchange(model, homing, garbled):
    def prepared():
        bench = Bench(model)
        if homing:
            bench.restart()
        return bench

    bench, tried = prepared(), 0
    for exchange in bench.exchanges_of_a_point():
        bench = prepared()
        meddle, struck = bench.simulator.meddle, []

        def watched(*arguments, bench=bench, meddle=meddle, struck=struck, **keys):
            struck.append(enabled(bench.simulator) and (not homing or bool(bench.sent(HOMES)[1:])))
            meddle(*arguments, **keys)
            struck.append(bench.axis.position())

        bench.simulator.meddle = watched
        bench.hand("key", exchange=exchange)
        if garbled:
            bench.rig.inject("garbage", "it", exchange=exchange)
        with suppress(Intervention):
            bench.point(THERE)
        if struck[0]:  # the key means nothing to a motor that is off
            tried += 1
            assert (enabled(bench.simulator), bench.axis.position()) == (False, struck[1]), exchange
            bench.assert_stays_stopped()
    assert tried >= 9  # all that a point takes on an ESP301


@each_model
@pytest.mark.parametrize("fault", ["garbage", "dropped_link", "power_cycle", "lost order"])
@pytest.mark.parametrize("homing", [False, True])
def test_no_fault_at_any_exchange_is_taken_for_a_hand(model, fault, homing):
    def prepared():
        bench = Bench(model)
        if homing:
            bench.restart()
            bench.rig.clock.sleep(1)
        return bench

    bench = prepared()
    since = len(bench.rig.sent)
    exchanges = bench.exchanges_of_a_point()
    for place in bench.sent(STARTS, since) if fault == "lost order" else exchanges:
        bench = prepared()
        if fault == "lost order":

            def drop(message, bench=bench, place=place):
                if message == place:
                    bench.rig.delivers = lambda _: True
                    raise ConnectionResetError
                return True

            bench.rig.delivers = drop
        else:
            bench.rig.inject(fault, "it", exchange=place)
        assert not bench.point(THERE).flags
        assert bench.axis.position() == pytest.approx(THERE)


@each_model
@pytest.mark.parametrize("motion", ["move", "search", "flight"])
@pytest.mark.parametrize("then", ["goes on", "jog", "restart"])
def test_our_own_stop_is_no_hand_and_hides_none(model, motion, then):
    bench = Bench(model, 0.1)
    if motion == "search":
        bench.restart()
    bench.in_motion(interrupt)
    with pytest.raises(Interrupted):
        bench.go(HERE, flying=motion == "flight")
    bench.stage.make_safe()
    bench.stage.confirm()
    assert 0.07 < bench.axis.position() < 0.1
    if motion != "search":
        assert bench.stage.read(["position"]).flags == Flag.NOT_SETTLED
    if then == "jog" and motion != "search":
        bench.hand("jog")  # to a place on the way
        bench.assert_stays_stopped()
        return
    if then == "restart":
        bench.restart()
    bench.stage.set(position=HERE)
    assert bench.axis.position() == pytest.approx(HERE)


@each_model
def test_a_restart_in_a_search_is_no_hand(model):
    bench = Bench(model, 0.1)
    bench.restart()
    bench.rig.clock.sleep(1)
    bench.in_motion(lambda: bench.rig.inject("power_cycle", "it"))
    with pytest.raises(PowerCycled):
        bench.stage.set(position=THERE)
    bench.point(THERE)
    assert bench.axis.position() == pytest.approx(THERE)


@each_model
def test_a_stall_at_zero_is_neither_a_hand_nor_a_restart(model):
    bench = Bench(model, 0.0)
    bench.rig.inject("stalled_stage", "it")
    with pytest.raises(InstrumentError, match="error") as failure:
        bench.stage.set(position=THERE)
    assert type(failure.value) is InstrumentError
    bench.point(THERE)
    assert (bench.axis.position(), len(bench.sent(HOMES))) == (pytest.approx(THERE), 1)


@each_model
def test_a_new_driver_enables_it_and_does_not_home(model):
    bench = Bench(model)
    bench.hand("key")
    bench.connect().set(position=THERE)
    assert (bench.axis.position(), len(bench.sent(HOMES))) == (pytest.approx(THERE), 1)


@each_model
@pytest.mark.parametrize("use", ["read", "confirm"])
def test_a_servo_that_comes_back_spoils_only_the_point(model, use):
    bench = Bench(model)
    bench.axis.move(HERE + 5e-6, 1.0, 1e3, 1e3)
    bench.rig.clock.sleep(0.01)
    bench.axis.move(HERE, 1e-4, 1.0, 1.0)
    if use == "read":
        assert bench.stage.read(["position"]).flags == Flag.NOT_SETTLED
    else:
        with pytest.raises(LinkError, match="not steady"):
            bench.stage.confirm()
    assert not bench.point(THERE).flags


@pytest.mark.parametrize("model", [model for model in HANDS if model != "newport-dl"])
def test_the_stop_key_stops_every_axis(model):
    rig = Rig()
    rig.switch_on("it", DRIVERS[model], model)
    simulator = rig.table.simulators["other"] = rig.table.simulators["it"]
    simulator.attach("other", {"axis": 2})
    stages = [rig.connect(name, DRIVERS[model], model, axis=axis) for axis, name in enumerate(("it", "other"), 1)]
    for stage in stages:
        stage.set(position=HERE)
    stages[1].depart(0.2)
    rig.clock.sleep(0.2)
    rig.inject("hand", "it")
    assert not any(rig.table.report()["moving"].values())
    assert not enabled(simulator)
    for stage in stages:
        with pytest.raises(Intervention):
            stage.confirm()


@pytest.mark.parametrize("at", [0.0, HERE])
def test_an_esp301_restarted_early_in_a_long_wait_has_more_ticks_than_before(at):
    bench = Bench("newport-esp301")
    bench.restart()
    bench.point(at)
    bench.rig.inject("power_cycle", "it")
    bench.rig.clock.sleep(100)
    with pytest.raises(PowerCycled):
        bench.stage.confirm()
    bench.point(at)
    bench.hand("key")
    bench.rig.clock.sleep(1000)
    bench.assert_stays_stopped()


def test_an_esp301_that_somebody_switched_on_after_a_restart_is_not_taken_as_homed():
    bench = Bench("newport-esp301")
    bench.rig.inject("power_cycle", "it")
    bench.rig.inject("hand", "it", commands=["1MO"])
    with pytest.raises(Intervention, match="restarted"):
        bench.stage.confirm()


def test_an_esp301_may_give_its_home_another_number_than_zero():
    bench = Bench("newport-esp301", None)
    bench.simulator.prepare(["1SH2"])
    bench.stage.set(position=HERE)
    assert bench.axis.position() == pytest.approx(HERE - 0.002)
