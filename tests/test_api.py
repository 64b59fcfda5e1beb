import json
from datetime import UTC, date, datetime

import numpy as np
import pytest

import labctl
from labctl.datasets import network
from labctl.db import Database
from support.lab import LASER_BENCH
from support.store import start

SWEEP = "sweep: {over: bias.current, values: $currents, do: [measure: {read: [vna.s, bias.voltage], as: pairs}]}"
REST = """\
parameters: {currents: [1 mA]}
process:
  laser: {op: combine, input: pairs}
  modes: {op: mixed_mode, input: laser, balanced: [[1, 2]]}
"""


@pytest.fixture
def sequence(lab):
    return lab.sequence(f"port_pairs: {{vna: vna, ports: 3, do: [{SWEEP}]}}", rest=REST)


def test_run_and_read_back(lab, sequence):
    parameters = {"currents": ["3 mA", "4 mA"]}
    assert labctl.check(sequence, lab.bench, parameters=parameters).points == 6
    run = labctl.run(sequence, lab.bench, sim=True, parameters=parameters)
    assert (run.status, run.simulated, run.datasets) == ("done", True, ["pairs", "laser", "modes"])
    with labctl.open_database() as store:
        (found,) = store.runs(parameters={"currents": "4mA"})
    modes = found.network("modes", at={"bias.current": "4 mA"})
    assert (modes.port_names, modes.z0[0].tolist()) == (["d1", "c1", "s3"], [100, 25, 50])
    assert modes.s_db[0, 2, 0] == pytest.approx(-2.45, abs=0.01)  # published, at 100 MHz
    np.testing.assert_array_equal(modes.s, run.dataset("modes")["s"][1])
    with pytest.raises(labctl.InputError, match="choose one with at"):
        run.network("modes")


def test_a_failed_run_raises_and_can_be_resumed(lab, sequence):
    lab.write("bench.yaml", LASER_BENCH + "  faults: [{kind: open_interlock, at: 0.2 s, duration: 1 h}]\n")
    with pytest.raises(labctl.RunFailed) as failure:
        labctl.run(sequence, lab.bench, sim=True)
    lab.write("bench.yaml", LASER_BENCH)
    assert labctl.resume(failure.value.run.id).points == 3


@pytest.fixture
def loaded(lab):
    lab.write("load.s1p", "# GHz S RI R 50\n1 0.2 0.1\n")
    return labctl.run(lab.write("load.yaml", "process: {load: {op: load, files: [load.s1p]}}"))


def test_a_network_with_a_complex_reference_keeps_its_impedance(lab):
    z0, z = 45 - 15j, 20 + 70j
    with Database(lab.db, create=True) as database:
        start(database).add_dataset("z", network([[[(z - z0) / (z + z0)]]], [1e9], z0=z0), kind="raw")
    with labctl.open_database() as store:
        assert store.run().network("z").z[0, 0, 0] == pytest.approx(z)


@pytest.mark.parametrize(
    "past",
    [datetime(2020, 1, 1), datetime(2020, 1, 1, tzinfo=UTC), date(2020, 1, 1), "2020-01-01 18:00", np.int64(1.6e9)],
)
def test_runs_since_and_until_a_moment(loaded, past):
    with labctl.open_database() as store:
        assert [run.id for run in store.runs(since=past)] == [loaded.id]
        assert store.runs(until=past) == []
        with pytest.raises(labctl.InputError, match="since must be a datetime"):
            store.runs(since="yesterday")


def test_check_finds_what_the_command_finds(lab, loaded):
    recipe = "process: {b: {op: correct, input: load.s1p, calibration: {stored: nosuch}}}"
    with pytest.raises(labctl.InputError, match="nosuch") as error:
        labctl.check(lab.write("correct.yaml", recipe))
    assert error.value.cause in lab.cli("check", "correct.yaml").output


def test_check_gives_the_warnings_of_the_command(lab, sequence):
    lab.write("bench.yaml", LASER_BENCH.replace("7 mA]", "700 A]"))
    printed = json.loads(lab.cli("check", sequence, "--bench", lab.bench, "--json").stdout)["warnings"]
    assert labctl.check(sequence, lab.bench).warnings == printed != []
