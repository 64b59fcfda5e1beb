"""The shipped sequences suit their benches, and the main ones give one result on every model."""

import json
import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import yaml

import labctl
import labctl.sequences
from labctl.common.errors import InputError
from labctl.drivers import DRIVERS
from labctl.language.bench import Bench
from labctl.language.plan import Plan
from labctl.language.protection import bench_warnings
from support.lab import Lab

SHIPPED = Path(next(iter(labctl.sequences.__path__)))
SEQUENCES = sorted(path.name for path in SHIPPED.glob("*.yaml") if not path.name.startswith("bench-"))
MAIN = {  # small settings, the result, and how far models may differ, as a share of its peak
    "three-port.yaml": ({"points": "7"}, "laser", "s", 1e-6),
    "bias-sweep.yaml": ({"points": "7", "step": "4 mA"}, "laser", "s", 1e-6),
    "delay-scan.yaml": ({"window": "70 ps", "step": "5 ps", "repeats": "2"}, "waveform", "x", 2e-3),
}


def bench_of(sequence):
    description = yaml.safe_load((SHIPPED / sequence).read_text(encoding="utf-8"))["description"]
    return SHIPPED / re.search(r"bench-[\w-]+\.yaml", description)[0]


def keys_of(sequence):
    keys = yaml.safe_load(bench_of(sequence).read_text(encoding="utf-8"))
    keys["simulation"]["noise"] = False
    if "bias" in keys["instruments"]:
        keys["instruments"]["bias"].pop("ramp")  # its many steps would be most of the work
    return keys


def swaps(sequence):
    for name, entry in keys_of(sequence)["instruments"].items():
        for model, driver in DRIVERS.items():
            if driver.kind == DRIVERS[entry["driver"]].kind and model != entry["driver"]:
                yield sequence, name, model


def result(lab, sequence, keys):
    parameters, dataset, variable, _ = MAIN[sequence]
    lab.write("bench.yaml", json.dumps(keys))
    outcome = lab.run(SHIPPED / sequence, **parameters)
    assert (outcome.status, outcome.message) == ("done", "")
    assert "flags" not in lab.load(dataset)
    return lab.load(dataset)[variable].values


@pytest.fixture(scope="module")
def first_result(tmp_path_factory):
    return cache(lambda sequence: result(Lab(tmp_path_factory.mktemp("first")), sequence, keys_of(sequence)))


@pytest.mark.parametrize("sequence", SEQUENCES)
def test_a_sequence_passes_check_on_the_bench_that_it_names(sequence):
    assert labctl.check(SHIPPED / sequence, bench_of(sequence)).points > 0


@pytest.mark.parametrize("sequence", SEQUENCES)
def test_a_sequence_gets_no_warning_on_the_bench_that_it_names(sequence):
    bench = Bench(bench_of(sequence))
    assert Plan(SHIPPED / sequence, bench).warnings + bench_warnings(bench, bench.instruments) == []


def test_every_bench_is_named_by_a_sequence():
    assert {bench_of(sequence) for sequence in SEQUENCES} == set(SHIPPED.glob("bench-*.yaml"))


@pytest.mark.parametrize(("sequence", "name", "model"), [swap for sequence in MAIN for swap in swaps(sequence)])
def test_another_model_gives_the_same_result(lab, first_result, sequence, name, model):
    keys, expected = keys_of(sequence), first_result(sequence)
    keys["instruments"][name]["driver"] = model
    if model == "srs-sr844":
        keys["simulation"]["chopper"] = "50 kHz"  # it locks from 25 kHz
    np.testing.assert_allclose(result(lab, sequence, keys), expected, atol=MAIN[sequence][3] * abs(expected).max())


def test_a_run_on_a_bad_link_stores_what_an_undisturbed_one_does(lab, first_result):
    keys = keys_of("three-port.yaml")
    keys["simulation"]["faults"] = [{"kind": kind, "rate": "1.5 %"} for kind in ("garbage", "dropped_link")]
    np.testing.assert_array_equal(result(lab, "three-port.yaml", keys), first_result("three-port.yaml"))
    assert len(lab.events("retry")) > 1


def test_a_measurement_behind_a_switch_needs_a_path(lab):
    keys = keys_of("three-port.yaml")
    keys["instruments"]["vna"]["ports"] = 4
    keys["instruments"]["matrix"] = {
        "driver": "minicircuits-rc",
        "address": "TCPIP::127.0.0.1::23::SOCKET",
        "analyser": "vna",
        "paths": {"1-3": {"A": 1, "B": 2}},
    }
    lab.write("bench.yaml", json.dumps(keys))
    measure = "measure: {read: vna.s, as: device}"
    with pytest.raises(
        InputError, match=r"sequence.yaml:2: vna is behind the switch matrix.*matrix.path first \(1-3\)"
    ):
        lab.plan(lab.sequence([measure, "set: {matrix.path: 1-3}"], ""))
    for first in ("matrix.path: 1-3", "matrix.path: none", "vna.pair: 3-4"):
        assert lab.plan(lab.sequence([f"set: {{{first}}}", measure], "")).forecast.points == 1
