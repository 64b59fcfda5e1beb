import numpy as np
import pytest

from labctl.common.errors import InputError
from labctl.sim_instruments.scenes.probe_tip import Tip
from support.wire import wired

AT = np.array([55.6e9])


def db(ratio):
    return 20 * np.log10(np.abs(ratio))


@pytest.mark.parametrize(("crystal", "delay", "height"), [("LiTaO3", 1.8e-12, 1.8e-6), ("GaAs", 0.6e-12, 1.0e-6)])
def test_the_loading_is_the_published_one(crystal, delay, height):
    low = np.array([1e9])
    in_contact = Tip(crystal, 0.0).loading(np.linspace(1e9, 1e12, 1000))[:, 1, 0]
    assert -np.unwrap(np.angle(in_contact))[-1] / (2 * np.pi * 1e12) == pytest.approx(delay, abs=0.1e-12)
    assert db(Tip(crystal, height).loading(AT)[0, 0, 0]) == pytest.approx(-20, abs=2)
    assert db(Tip(crystal, 15e-6).loading(AT)[0, 0, 0]) < -40
    assert (abs(Tip(crystal, 0.0).loading(low)[0, 0]) ** 2).sum() == pytest.approx(1)


def sensed_spectrum(bench, frequency):
    """Of the incident pulse, from the lock-in's input along the delay stage, over that of a 1 ps Gaussian."""
    delays = np.arange(15, 45, 0.1) * 1e-12
    bench.scene.axes["stage"].delays = lambda times: delays
    volts = bench.scene.signal("lockin", np.zeros(delays.size))
    gaussian = np.exp(-4 * np.log(2) * ((delays - 30e-12) / 1e-12) ** 2)
    waves = np.exp(-2j * np.pi * np.outer(frequency, delays))
    return db((waves @ volts) / (waves @ gaussian))


def test_the_scene_senses_pulses_with_the_published_response_and_follows_the_operator():
    frequency = np.array([0, 315e9, 400e9, 600e9, 900e9])
    with wired("external-probe", height="2 um") as bench:
        near = sensed_spectrum(bench, frequency)
        assert near[1:4] - near[0] == pytest.approx([3, 5, 10], abs=0.6)
        bench.operate({"height": "5 um", "crystal": "GaAs"})
        raised = sensed_spectrum(bench, frequency)
        assert raised == pytest.approx(near[0] - 3 * 1.8, abs=1)
        with pytest.raises(InputError, match="did you mean 'height'"):
            bench.operate({"hieght": "5 um"})
        with pytest.raises(InputError, match="no device 'opne'"):
            bench.operate({"device": "opne"})
