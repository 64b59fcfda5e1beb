"""The starters for Wu's two-ports and NIST's cross-check, through the engine, against independent calculations."""

import numpy as np
import pytest
import skrf

from labctl.common.clock import VirtualClock
from labctl.common.errors import InputError
from labctl.formats import read_file
from labctl.sim_instruments import SCENES
from support import ROOT, lines, operate, sampling_scope

SHIPPED = ROOT / "sequences"


def run(lab, name, bench, **parameters):
    lab.bench = SHIPPED / f"bench-{bench}.yaml"
    outcome = lab.run(SHIPPED / f"{name}.yaml", **parameters)
    assert outcome.status == "done", outcome
    assert not [warning for warning in outcome.warnings if "homed" not in warning]


def amplifier(frequency):
    """The scene's stage, by scikit-rf."""
    turn = 2j * np.pi * np.asarray(frequency)
    y = [[1 / 120 + turn * 36e-15, -turn * 6e-15], [0.025 - turn * 6e-15, 1 / 90 + turn * 18e-15]]
    return skrf.network.y2s(np.moveaxis(y, -1, 0))


def scene(**options):
    return SCENES["probed-amplifier"](SCENES["probed-amplifier"].Options.model_validate(options), VirtualClock())


@pytest.mark.parametrize("port", [1, 2])
def test_the_scene_under_a_distant_tip_obeys_the_telegraphers_equations(port):
    made, distance = scene(height="200 um", port=port), np.linspace(0.5e-3, 9e-3, 7)
    sensed = made.sensed(made.setup, np.array([31e9]), np.concatenate([-distance, distance]))
    ends, gamma = np.array([-20 / 80, 35 / 135]), 2j * np.pi * 31e9 * lines.SLOWNESS
    truth = np.concatenate(lines.line_voltages(amplifier([31e9])[0], ends, gamma, port - 1, [distance] * 2))
    np.testing.assert_allclose(sensed / sensed[0], truth / truth[0], atol=2e-3)


def test_the_scene_has_no_other_device():
    with pytest.raises(InputError, match="leave out device"):
        scene(device="open")
    with pytest.raises(InputError, match="leave out device"):
        scene().reconnect({"device": "thru"})


def test_standing_waves_give_an_amplifier_between_mismatched_ends(lab):
    run(lab, "standing-wave-two-port", "probed-amplifier", points="3")
    s = lab.load("device").s
    assert abs(s - amplifier(s.frequency)).max() < 0.02
    assert abs(s[:, 1, 0]).min() > 1 > 5 * abs(s[:, 0, 1]).max()
    # Taking the ends for matched would not do.
    forward = {"x": lab.load("forward").sel({"along.position": slice(0, 10e-3)})}
    alone = operate("standing_wave", forward, input="x", plane="10 mm", permittivity=7.1)[0]
    assert abs(alone.s[:, 0, 0] - amplifier(s.frequency)[:, 0, 0]).max() > 0.02


def test_overlapping_pulses_give_the_amplifier_over_the_stated_band(lab):
    run(lab, "overlapping-pulses", "probed-amplifier")
    result = lab.load("device")
    assert list(result.attrs["band"]) == [45e9, 150e9]
    assert abs(result.s - amplifier(result.frequency)).max() < 0.05


def test_electro_optic_sampling_and_the_oscilloscope_both_find_the_true_response(lab):
    run(lab, "photoreceiver-cross-check", "photoreceiver")
    both = lab.load("both")
    frequency = both.frequency.values
    gaussian = np.exp(-((np.pi * frequency * 8e-12) ** 2) / (4 * np.log(2)))
    band = (frequency >= 2e9) & (frequency <= 8e9)
    truth = 20 * np.log10(gaussian / np.polyfit(frequency[band], gaussian[band], 1)[1])
    assert abs(both.oscilloscope - truth).max() < 0.05  # its noise is 0.02 dB rms at 40 GHz
    assert abs(both.electro_optic - truth).max() < 0.2


def test_the_oscilloscopes_files_are_those_of_the_simulated_receiver():
    for name, made in sampling_scope.datasets().items():
        shipped = read_file(SHIPPED / "models" / name)
        assert shipped.attrs["simulated"]
        for variable in made:
            np.testing.assert_allclose(shipped[variable], made[variable], atol=2e-6)
