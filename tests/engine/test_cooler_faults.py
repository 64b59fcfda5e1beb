"""A temperature loop that has gone wrong, or that nothing could watch, goes off."""

import pytest

from support.watching import Diary

TED, LAKESHORE = "thorlabs-ted4000", "lakeshore-336"


def bench(lab, driver, keys, more="", simulation=""):
    instruments = f"{{tec: {{driver: {driver}, address: A, {keys}}}, {more}}}"
    rest = f"recovery: {{retries: 1}}\nsimulation: {{scene: vcsel, {simulation}}}"
    lab.write("bench.yaml", f"instruments: {instruments}\n{rest}")


@pytest.mark.parametrize(
    ("driver", "commands"),
    [
        (LAKESHORE, ["RANGE 1,3"]),
        (LAKESHORE, ["OUTMODE 1,3,1,0", "RANGE 1,1", "MOUT 1,100"]),
        (LAKESHORE, ["OUTMODE 1,1,2,0"]),
        (TED, ["OUTP 0", "SOUR:FUNC CURR", "SOUR:CURR 1", "OUTP 1"]),
    ],
)
def test_a_faulty_loop_is_not_left_on(lab, driver, commands):
    bench(lab, driver, "limits: {setpoint: [15 °C, 70 °C]}, leave_on: on")
    with lab.served() as simulators:
        simulators.inject("hand", "tec", at="70 s", commands=commands)
        outcome = lab.run(lab.sequence(["set: {tec: {setpoint: 40 °C, output: on}}", "wait: 90 s"], ""))
        assert (outcome.status, simulators.report()["coolers"]["tec"]) == ("failed", False)


@pytest.mark.parametrize(("reversed_leads", "status"), [(0, "done"), (1, "failed")])
def test_a_mount_that_starts_outside_the_limits_may_only_approach_them(lab, reversed_leads, status):
    bench(lab, TED, "limits: {setpoint: [10 °C, 18 °C]}", simulation=f"initial: {{tec: ['SIM:REV {reversed_leads}']}}")
    outcome = lab.run(lab.sequence(["set: {tec: {setpoint: 16 °C, output: on}}", "wait: 120 s"], ""))
    assert (outcome.status, "run away" in outcome.message) == (status, bool(reversed_leads))


def test_a_cooler_is_not_left_unwatched_while_points_are_skipped(lab):
    bench(
        lab, TED, "limits: {setpoint: [15 °C, 70 °C]}", "meter: {driver: thorlabs-pm100d, address: M, timeout: 50 ms}"
    )
    steps = [
        "set: {tec: {setpoint: 40 °C, output: on}}",
        "wait: 10 s",
        "set: {meter.wavelength: 850 nm}",
        "wait: 1800 s",
        "measure: {read: meter.power, as: d, on_error: skip}",
    ]
    with lab.served() as simulators:
        diary = Diary(simulators)
        simulators.inject("garbage", "meter", at="5 s", duration="30 s")
        lab.run(lab.sequence(steps, ""))
    assert diary.went_off("tec")[0] < 60
