"""The shipped sequences for biasing a laser give the scene's answers."""

from pathlib import Path

import numpy as np
import pytest

import labctl.sequences

SHIPPED = Path(next(iter(labctl.sequences.__path__)))


def run(lab, sequence, bench, changes=(), **parameters):
    text = (SHIPPED / bench).read_text(encoding="utf-8")
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    lab.write("bench.yaml", text.replace(" mA/s", " A/s"))
    outcome = lab.run(SHIPPED / sequence, **parameters)
    assert (outcome.status, outcome.message) == ("done", "")


@pytest.mark.parametrize(("threshold", "rollover"), [(0.3, 5), (0.55, 12), (0.9, 6), (1.5, 6.5)])
def test_the_threshold_is_found_within_5_percent(lab, threshold, rollover):
    changes = [("threshold: 0.8", f"threshold: {threshold}"), ("rollover: 6.5", f"rollover: {rollover}")]
    run(lab, "light-current.yaml", "bench-liv.yaml", changes)
    assert float(lab.load("laser")["threshold"]) == pytest.approx(threshold * 1e-3, rel=0.05)


def test_bandwidth_rises_with_bias(lab):
    run(lab, "bandwidth.yaml", "bench-vcsel.yaml")
    assert (np.diff(lab.load("speed")["bandwidth"]) > 0).all()


def test_a_sweep_by_light_has_the_axis_of_a_wired_one(lab):
    run(lab, "power-over-fibre.yaml", "bench-fibre.yaml", points="41", lowest="4 mA", highest="5 mA")
    cmrr = lab.load("rejection")["cmrr"].sel({"bias.current": 4e-3})
    assert np.interp([1e9, 2.1e9], cmrr["frequency"], cmrr) == pytest.approx([33.00, 26.91], abs=0.2)


def test_leads_spoil_the_rejection(lab):
    run(lab, "wire-or-fibre.yaml", "bench-supply.yaml", points="41")
    gained = lab.load("both")["cmrr_difference"].sel(feed="fibre", frequency=slice(1e8, 3e9))
    assert gained.min() > 1
