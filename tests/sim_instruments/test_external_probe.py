import numpy as np
import pytest

from labctl.common.errors import InputError
from labctl.common.paths import shipped_folder
from labctl.sim_instruments.scenes.probe_tip import Tip
from support import operate
from support.wire import wired

AT = np.array([55.6e9])


def db(ratio):
    return 20 * np.log10(np.abs(ratio))


@pytest.mark.parametrize(("crystal", "delay", "height"), [("LiTaO3", 1.8e-12, 1.8e-6), ("GaAs", 0.6e-12, 1.0e-6)])
def test_the_loading_is_the_published_one(crystal, delay, height):
    lag = -np.angle(Tip(crystal, 0.0).loading(AT)[0, 1, 0])
    assert lag / (2 * np.pi * AT[0]) == pytest.approx(delay, abs=0.1e-12)
    assert db(Tip(crystal, height).loading(AT)[0, 0, 0]) == pytest.approx(-20, abs=2)
    assert db(Tip(crystal, 15e-6).loading(AT)[0, 0, 0]) < -40


@pytest.mark.parametrize("crystal", ["LiTaO3", "GaAs"])
@pytest.mark.parametrize("height", [0, 0.07e-6, 0.7e-6, 2.7e-6, 5e-6, 8.5e-6])
def test_the_tip_follows_the_table_and_its_echoes_fade(crystal, height):
    table = str(shipped_folder() / "models" / f"{crystal.lower()}-probe.csv")
    model, at_2_um = (operate("probe_model", table=table, height=f"{h} m")[0] for h in (height, 2e-6))
    model, tip = model.sel(frequency=slice(1e9, 100e9)), Tip(crystal, height)
    loading, response = tip.loading(model.frequency.values), tip.response(model.frequency.values)
    scale = Tip(crystal, 2e-6).response(np.zeros(1)) / at_2_um.h.values[0]
    for sensed, tabled in ((loading[:, 0, 0], model.s11), (loading[:, 1, 0], model.s21), (response / scale, model.h)):
        assert abs(sensed / tabled - 1).max() < 0.03
    assert np.linalg.norm(loading, 2, axis=(1, 2)).max() < 1.001
    assert abs(tip.loading(np.arange(601) * 5e9)[:, 0, 0]).max() < 1


def sensed_spectrum(bench, frequency):
    """Of the incident pulse, from the lock-in's input along the delay stage, over that of a 1 ps Gaussian."""
    delays = np.arange(15, 65, 0.1) * 1e-12
    bench.scene.axes["stage"].delays = lambda times: delays
    volts = bench.scene.signal("lockin", np.zeros(delays.size))
    gaussian = np.exp(-4 * np.log(2) * ((delays - 30e-12) / 1e-12) ** 2)
    waves = np.exp(-2j * np.pi * np.outer(frequency, delays))
    return db((waves @ volts) / (waves @ gaussian))


def test_the_scene_senses_pulses_with_the_published_response_and_follows_the_operator():
    frequency = np.array([0, 315e9, 400e9, 600e9])
    with wired("external-probe", height="5 um") as bench:
        high = sensed_spectrum(bench, frequency)
        assert high[1:3] - high[0] == pytest.approx([3, 5], abs=0.6)
        assert high[3] - high[0] == pytest.approx(10, abs=2.5)  # read off a plot, on the flank of a resonance
        bench.operate({"height": "2 um"})
        low = sensed_spectrum(bench, frequency)
        assert low[1] - low[0] < 2  # the resonance stands out less, the closer the tip
        bench.operate({"height": "5 um", "crystal": "GaAs"})
        assert np.ptp(sensed_spectrum(bench, frequency)) < 3
        with pytest.raises(InputError, match="did you mean 'height'"):
            bench.operate({"hieght": "5 um"})
        with pytest.raises(InputError, match="no device 'opne'"):
            bench.operate({"device": "opne"})
