import numpy as np
import pytest

import labctl
from support.lab import LASER_BENCH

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
