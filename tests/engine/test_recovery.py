"""Pass off no wrong number as right, whatever the links and the mains do."""

import numpy as np
import pytest
import xarray as xr

from labctl.common.flags import Flag
from support.lab import LASER_BENCH

QUICK = LASER_BENCH.replace("1 s", "200 ms")


def sweep(read="[bias.voltage, vna.s]", keys=""):
    measure = f"measure: {{read: {read}, as: data{keys}}}"
    return f"sweep: {{over: bias.current, from: 1 mA, to: 6 mA, points: 6, settle: 10 s, do: [{measure}]}}"


def with_faults(lab, *faults, rest=""):
    lab.write("bench.yaml", f"{QUICK}  faults: [{', '.join(faults)}]\n{rest}")


@pytest.mark.parametrize("instrument", ["vna", "bias"])
@pytest.mark.parametrize("kind", ["late_reply", "dropped_link", "garbage", "power_cycle"])
def test_a_fault_costs_a_retry_and_no_data(lab, kind, instrument):
    sequence = lab.sequence(sweep("vna.s"))
    lab.run(sequence)
    with_faults(lab, f"{{kind: {kind}, instrument: {instrument}, at: 25 s}}")
    assert lab.run(sequence).status == "done"
    assert lab.events("retry")
    xr.testing.assert_equal(lab.load("data"), lab.load("data", run=1))


def test_a_setting_left_to_the_front_panel_is_put_back_after_a_power_cycle(lab):
    with_faults(lab, "{kind: power_cycle, instrument: vna, at: 25 s}", rest='  initial: {vna: ["SENS1:SWE:POIN 7"]}\n')
    setup = "setup:\n  vna: {start: 1 GHz, stop: 2 GHz, power: -15 dBm}\n  bias: {mode: current, output: on}\n"
    outcome = lab.run(lab.sequence(sweep(), setup))
    assert "vna.points had changed, and was put back to 7" in outcome.warnings
    assert lab.load("data").sizes["frequency"] == 7


@pytest.mark.parametrize("instrument", ["vna", "bias"])
def test_an_outage_leaves_gaps_where_the_step_allows_them(lab, instrument):
    lab.run(lab.sequence(sweep()))
    fault = f"{{kind: dropped_link, instrument: {instrument}, at: 25 s, duration: 12 s}}"
    with_faults(lab, fault, rest="recovery: {retries: 2}\n")
    assert lab.run(lab.sequence(sweep())).status == "failed"
    outcome = lab.run(
        lab.sequence(sweep(keys=", on_error: skip"), rest="expect: [{dataset: data, variable: voltage, min: 0 V}]")
    )
    assert outcome.status == "missed"
    data, whole = lab.load("data"), lab.load("data", run=1)
    gaps = data["flags"].values == Flag.GAP
    assert gaps[2]
    assert not gaps[-1]
    assert np.isnan(data["bias.voltage"][gaps]).all()
    np.testing.assert_array_equal(data["vna.s"][~gaps], whole["vna.s"][~gaps])


def test_gaps_do_not_go_on_for_ever(lab):
    with_faults(
        lab,
        "{kind: dropped_link, instrument: vna, at: 15 s, duration: 1 h}",
        rest="recovery: {retries: 0, most_gaps: 2}\n",
    )
    assert lab.run(lab.sequence(sweep(keys=", on_error: skip"))).status == "failed"
    assert len(lab.events("gap")) == 2


def test_a_source_that_trips_during_a_trace_spoils_it(lab):
    with_faults(lab, "{kind: open_interlock, instrument: bias, at: 25 s, duration: 1 h}")
    outcome = lab.run(lab.sequence(sweep("vna.s", ", on_error: skip")))
    assert (outcome.status, lab.record().points) == ("failed", 2)
