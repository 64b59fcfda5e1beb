import pytest

from labctl.common.clock import VirtualClock
from labctl.common.errors import InputError
from labctl.drivers import InstrumentError, Intervention, PowerCycled
from labctl.drivers.stages.newport_esp301 import NewportEsp301
from labctl.drivers.wire import Wire
from support.transcripts import Panel


def connect(low=0.0, **options):
    errors = ["107, 5, NEGATIVE SOFTWARE LIMIT"]  # from before we connected
    panel = Panel({"VE": "ESP301 Version 3.0.1", "2MO": "1", "2SN": "2", "2TP": "5", "2VA": "20", "2AC": "80"})
    panel.values.update({"2MD": "1", "TB": lambda: errors.pop() if errors else "0, 9, NO ERROR DETECTED"})
    panel.values.update({"2SL": "0", "2SR": "300", "2AG": "80"})
    panel.on.update(
        {"2PA": lambda to: panel.values.update({"2TP": to}), "2MO": lambda _: panel.values.update({"2MO": "1"})}
    )
    limits = {"position": (low, 0.3)}
    stage = NewportEsp301("x", axis=2, zero=0.02, limits=limits, clock=VirtualClock(0), transport=panel, **options)
    stage.connect()
    return stage, panel, errors


def restart(panel, errors):
    panel.values.update({"2MO": "0", "2TP": "0", "TB": lambda: errors.pop() if errors else "0, 2, NO ERROR DETECTED"})


def test_delay_becomes_millimetres_and_takes_a_trapezoid():
    stage, panel, _ = connect()
    stage.set(delay="66.7128 ps")  # 10 mm, out and back
    assert float(panel.values["2PA"]) == pytest.approx(30, abs=1e-5)
    assert stage.clock.now() == pytest.approx(25 / 20 + 20 / 80)
    stage.wire = Wire()
    assert stage.time_to_apply({"position": 5e-3}, {"delay": 66.7128e-12}) == pytest.approx(1.5)
    assert stage.read(["delay"]).values["delay"].value == pytest.approx(66.7128e-12, abs=1e-20)


def test_delay_is_held_to_the_position_limits():
    stage, _, _ = connect(sign=-1, passes=4)
    stage.check("delay", 266e-12)
    with pytest.raises(InputError, match=r"outside the bench's limits.*267 ps"):
        stage.check("delay", 267e-12)


def test_the_unit_of_an_axis_is_used_and_never_relabelled():
    stage, panel, _ = connect()
    panel.values["2SN"] = "3"
    stage.connect()
    assert stage.get("position") == pytest.approx(5e-6)
    stage.set(position=0.01)
    panel.values["2SN"] = "0"  # encoder counts
    stage.connect()
    with pytest.raises(InstrumentError, match="does not count in a length"):
        stage.set(position=0.02)
    assert panel.writes == [("2PA", "10000")]


def test_a_servo_may_settle_after_it_reports_done():
    stage, panel, _ = connect()
    positions = ["10.0004", "10.003", "9.99", "5"]
    panel.values["2TP"] = positions.pop
    panel.on.clear()
    stage.set(position=0.01)
    assert not positions


def test_a_trigger_output_that_it_does_not_know_is_only_a_warning():
    stage, panel, errors = connect()
    panel.on["2BM"] = lambda _: errors.append("6, -5, COMMAND DOES NOT EXIST")
    stage.prepare_flight(1e-3, "rising")
    assert "in-motion output" in stage.warnings[0]


def test_move_that_ends_short_or_never_is_an_error():
    stage, panel, errors = connect()
    panel.on["2PA"] = lambda _: None
    with pytest.raises(Intervention, match="stopped at 5 mm"):
        stage.set(position=0.01)
    stage, panel, errors = connect()
    panel.on["2PA"] = lambda _: panel.values.update({"2MD": "0"})
    with pytest.raises(InstrumentError, match="did not end"):
        stage.set(position=0.01)
    assert panel.writes[-1] == ("2ST", "")
    panel.values["2MD"] = "1"
    panel.on["2PA"] = lambda _: errors.append("203, 7, FOLLOWING ERROR")
    with pytest.raises(InstrumentError, match=r"following error \(203\)"):
        stage.set(position=0.01)


@pytest.mark.parametrize("options", [{}, {"home": False}, {"low": 1e-3}])
def test_restart_needs_homing_which_making_safe_never_does(options):
    stage, panel, errors = connect(**options)
    stage.set(position=0.01)
    restart(panel, errors)
    panel.writes.clear()
    with pytest.raises(PowerCycled):
        stage.read(["position"])
    stage.make_safe()
    assert panel.writes == [("2ST", "")]
    if options:
        with pytest.raises(InstrumentError, match="home it"):
            stage.set(position=0.01)
        assert panel.values["2MO"] == "0"  # or the next run would take it as homed
    else:
        stage.set(position=0.01)
        assert [header for header, _ in panel.writes] == ["2ST", "2MO", "2OR", "2PA"]


def test_restart_just_before_a_move_is_not_taken_for_a_refusal():
    stage, panel, errors = connect()
    panel.on["2PA"] = lambda _: (restart(panel, errors), errors.append("213, 1, MOTOR NOT ENABLED"))
    with pytest.raises(PowerCycled):
        stage.set(position=0.01)


@pytest.mark.parametrize(("before", "after"), [(2**31 - 5, -(2**31) + 5), (2**32 - 5, 5), (0, 0)])
def test_ticks_that_wrap_or_stand_still_are_no_restart(before, after):
    panel = Panel({"VE": "ESP301", "1MO": "1", "1SN": "2", "1TP": "0", "TB": f"0, {before}, NO ERROR DETECTED"})
    stage = NewportEsp301("x", clock=VirtualClock(0), transport=panel)
    stage.connect()
    panel.values["TB"] = f"0, {after}, NO ERROR DETECTED"
    stage.confirm()
    stage.clock.sleep(0 if before else 100)
    panel.values["1MO"] = "0"
    with pytest.raises(Intervention, match="switched off"):
        stage.confirm()


def test_an_emergency_stop_is_no_stall():
    stage, panel, errors = connect()
    panel.values["2MO"] = "0"
    errors.append("4, 8, EMERGENCY STOP ACTIVATED")
    with pytest.raises(Intervention, match=r"switched off; emergency stop activated \(4\)"):
        stage.set(position=0.01)
    assert not panel.writes
