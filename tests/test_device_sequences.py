"""The shipped sequences for the voltage probe, hybrids and components, and the published values."""

from pathlib import Path

import numpy as np
import pytest

from labctl.common.clock import VirtualClock
from labctl.datasets import network
from labctl.db import Database
from labctl.engine import runs
from labctl.sim_instruments import SCENES
from support import operate
from support.wire import wired

SHIPPED = Path(__file__).parents[1] / "sequences"


def bench_of(name):
    return SHIPPED / (SHIPPED / f"{name}.yaml").read_text("utf-8").splitlines()[1].split()[-1].removesuffix(".")


def run(lab, name, faults="[]", **parameters):
    lab.write("bench.yaml", bench_of(name).read_text("utf-8") + f"  faults: {faults}\n")
    outcome = lab.run(SHIPPED / f"{name}.yaml", **parameters)
    assert outcome.status == "done", outcome
    assert outcome.expectations


def scene(name, **options):
    made = SCENES[name](SCENES[name].Options.model_validate(options), VirtualClock())
    made.drive("bias", 4e-3)
    return made


def test_waveforms_with_both_photodetectors_on_a_faulty_bench(lab):
    faults = "[{kind: garbage, rate: 0.2 %}, {kind: power_cycle, instrument: generator, exchange: 90}]"
    run(lab, "probe-waveforms", faults)
    assert any("restarted" in event.message for event in lab.events("retry"))
    slow, fast = (lab.load(f"triangle_{detector}") for detector in ("10kHz", "2MHz"))
    assert np.ptp(slow["scope.ch1"].values) / np.ptp(slow["scope.ch2"].values) == pytest.approx(500, rel=0.05)
    # Well below its cut-off a detector differentiates: a slope gives a level of slope/(2π·fc).
    level = np.ptp(slow["scope.ch2"].values) * 2 * 800e3 / (2 * np.pi * 2e6)
    assert float(fast["scope.ch2"].max()) == pytest.approx(level, rel=0.03)


def test_the_recovered_input_is_the_true_one(lab):
    lab.bench = bench_of("probe-recovery")
    with lab.served() as bench:
        with Database(lab.db, create=True) as database:
            assert runs.start(lab.plan(SHIPPED / "probe-recovery.yaml"), database, simulate=False).status == "done"
        bench.simulators["generator"].channels[1].output = True
        tip = bench.scene.tip_voltage()
    recovered, output = lab.load("recovered")["scope.ch2"], lab.load("record")["scope.ch2"]
    swing = tip.cycle - tip.cycle.mean()
    fine = np.linspace(-5e-9, 5e-9, 1001)
    triggered = np.interp(5, np.maximum.accumulate(tip.at(fine) - tip.cycle.mean()), fine)
    truth = tip.at(recovered["time"].values + triggered) - tip.cycle.mean()
    assert np.abs(recovered - truth).max() < 0.005 * np.ptp(swing)
    assert np.abs(500 * output - truth).max() > 0.1 * np.ptp(swing)


def test_the_probe_as_a_balanced_device(lab):
    run(lab, "probe-figures", points="101")
    z = lab.load("impedance").sel(frequency=slice(100e6, 3e9))
    for name, ohms, farads in (("zd", 2095, 0.13e-12), ("zc", 525, 0.48e-12)):
        np.testing.assert_allclose(1 / z[name], 1 / ohms + 2j * np.pi * z["frequency"] * farads, rtol=0.01)
    # A sine through 1 kΩ, 50 Ω and 1 kΩ, cut off 18 µA below its mean; its fundamental by Fourier's integral.
    gain = lab.load("compression")["deviation"].squeeze()
    amps = 2 * np.sqrt(0.1 * 10 ** (13 / 10)) * 48.8 / (1098.8 * 2124.5)
    sine = np.sin(np.linspace(0, 2 * np.pi, 1000, endpoint=False))
    left = 2 * np.mean(np.maximum(sine, -18e-6 / amps) * sine)
    assert float(gain[-1]) == pytest.approx(20 * np.log10(left), abs=0.3)


def test_the_light_clips_at_threshold_in_time_too():
    bench = {"gen": {"driver": "keysight-33622a"}}
    with wired("voltage-probe", bench, detector="10 kHz") as bench:
        bench.wire("gen").do("APPL:SIN 1e6,10,0")
        shapes = []
        for bias in (4e-3, 0.5e-3, 0.4e-3):
            bench.scene.drive("bias", bias)
            shapes.append(bench.scene.scope_inputs({1: 1e6, 2: 50})[2].cycle)
    assert shapes[0].max() == pytest.approx(-shapes[0].min(), rel=1e-3)
    assert shapes[1].max() > -1.5 * shapes[1].min() > 0
    assert not shapes[2].any()


def test_hybrid_tracking(lab):
    run(lab, "hybrid-tracking", points="11")
    top = lab.load("tracking").isel(frequency=-1)
    assert (float(top.magnitude), float(top.phase)) == pytest.approx((0.2 * 2, 360 * 4e9 * 2e-12), rel=0.02)


def test_components_out_of_their_fixture(lab):
    run(lab, "components", step="50 MHz", points="100")
    resistor, capacitor = lab.load("resistor_model"), lab.load("capacitor_model")
    found = [float(value) for value in (resistor.R, resistor.C, resistor.Lpad, capacitor.C, capacitor.Lmount)]
    np.testing.assert_allclose(found, [500, 0.0796e-12, 0.184e-9, 99.16e-12, 1018e-12], rtol=0.01)
    assert abs(lab.load("resistor").z.values[-1]) / 500 == pytest.approx(0.62, abs=0.005)


def test_a_capacitor_against_bias(lab):
    run(lab, "capacitor-bias", points="101", step="10 V")
    np.testing.assert_allclose(lab.load("model").C, 99.16e-12 / np.array([1, 1.25, 2]), rtol=0.005)


def test_the_laser_model(lab):
    run(lab, "laser-model", points="51")
    model = lab.load("model")
    np.testing.assert_allclose([model.Rjunction, model.Hlight, model.Kcase], [76.9, 82, 0.145], rtol=0.01)
    assert model["model"].isnull().all("frequency").sum() == 2  # nothing goes back through the fibre


def test_voltage_gain_of_the_probe_in_mixed_mode():
    probe = scene("voltage-probe")
    modes, _ = operate("mixed_mode", {"s": network(probe.device(np.array([2e8])), [2e8])}, input="s", balanced=[[1, 2]])
    result, _ = operate("voltage_gain", {"modes": modes}, input="modes", drive="d1", output="s3")
    assert 1 / abs(result.h.item()) == pytest.approx(500, rel=1e-3)


def test_the_published_response_and_rejection_of_the_whole_probe():
    frequency = np.arange(10, 701) * 1e7
    s = scene("voltage-probe", attenuation_of="waves").device(frequency)
    wanted, unwanted = (20 * np.log10(abs(s[:, 2, 0] + sign * s[:, 2, 1]) / np.sqrt(2)) for sign in (-1, 1))
    assert wanted[0] == pytest.approx(-54, abs=0.1)
    leaves, top = frequency[(abs(wanted - wanted[0]) > 3).argmax()], frequency[wanted.argmax()]
    assert [leaves, top, frequency[(wanted - unwanted < 30).argmax()]] == pytest.approx([3.4e9, 5.4e9, 4.4e9], abs=1e8)
    assert (np.diff(wanted[(frequency > 1e9) & (frequency < 5.3e9)]) > 0).all()  # with no notch at 4.7 GHz


def test_the_published_resonances_and_rejection_of_the_laser():
    frequency = np.arange(1, 501) * 1e7
    s = scene("vcsel").device(frequency)
    pins, _ = operate("component", {"pins": network(s[:, :2, :2], frequency)}, input="pins")
    y3, passed = abs(pins.y3).sel(frequency=slice(2e9, 4.4e9)), np.abs(s[:, 2, 0] - s[:, 2, 1])
    found = [float(y3.idxmax()), float(y3.idxmin()), frequency[passed.argmin()]]
    assert found == pytest.approx([3.6e9, 4.1e9, 4.7e9], abs=0.06e9)
    assert 20 * np.log10(passed[99] / np.sqrt(2)) == pytest.approx(-3, abs=1)
    rejection = 20 * np.log10(passed / np.abs(s[:, 2, 0] + s[:, 2, 1]))
    assert rejection[frequency <= 1.2e9].min() > 30
    assert rejection[frequency <= 2.1e9].min() > 25


def test_the_published_bias_and_drive_of_the_laser():
    vcsel = scene("vcsel")
    assert vcsel.laser.voltage_at(4e-3) == pytest.approx(2, rel=0.01)
    # The detector turns the junction's current into 82 Ω times as many volts, behind 36.5 Ω.
    volts = np.sqrt(2 * 50 * 1e-3 * 10 ** (-7 / 10)) * abs(vcsel.device(np.array([2e8]))[0, 2, 0])
    assert volts * (50 + 36.5) / 50 / 82 == pytest.approx(1.6e-3, rel=0.03)
    currents, light = np.linspace(2e-3, 7e-3, 6), []
    for current in currents:
        vcsel.drive("bias", current)
        light.append(vcsel.optical_power())
    assert light[-1] == pytest.approx(1e-3, rel=0.05)
    np.testing.assert_allclose(np.polyval(np.polyfit(currents[:5], light[:5], 1), currents[:5]), light[:5], rtol=0.05)


def test_the_published_signal_to_noise_ratio(lab):
    lab.write("bench.yaml", lab.bench.read_text("utf-8").replace("noise: off", "noise: on"))
    steps = [
        "prompt: {text: Connect, simulate: {analyser: vna, ports: [1, 3]}}",
        "set: {bias.current: 4 mA, vna.power: -7 dBm, vna.averages: 10, vna.points: 101, vna.stop: 3 GHz}",
        "measure: {read: vna.s, as: driven}",
        "set: {vna.output: off}",
        "measure: {read: vna.s, as: quiet}",
    ]
    lab.run(lab.sequence(steps, rest="process: {ratio: {op: snr, input: driven, noise: quiet, parameter: S21}}"))
    ratio = lab.load("ratio")
    assert ratio.snr.min() > 80
    assert float(ratio.noise.mean()) - 7 == pytest.approx(-100, abs=1)
