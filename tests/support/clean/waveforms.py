import numpy as np
import xarray as xr

from labctl.datasets import network
from support.circuits import MODELS
from support.clean.cases import Case, delayed, family, log_uniform, noise
from support.waveforms import PS, C, against_frequency, filtered, gaussian, scan


def _pulse(random, widths=60):
    """The times, a pulse of four to twenty samples a tenth of the way along them, and its width."""
    width = log_uniform(random, 1, 20) * PS
    time = np.arange(0, widths * width, width / log_uniform(random, 4, 20))
    return time, gaussian(time, time[-1] / 10, width), width


def _noisy(random, values):
    return values + random.normal(0, random.choice([0, 1e-4, 1e-3]), values.shape)


@family("pulse_figures", "aliasing")
def figures(random):
    time, pulse, _ = _pulse(random)
    return Case("pulse_figures", {"x": scan(time, _noisy(random, pulse))}, {"input": "x"})


@family("auto_phase", "lockin_phase")
def lockin(random):
    time, pulse, _ = _pulse(random)
    signal = pulse * np.exp(2j * np.pi * random.random()) + 0.1j + noise(random, time.shape, random.uniform(0, 0.03))
    return Case("auto_phase", {"x": scan(time, signal.real, y=signal.imag)}, {"input": "x"})


@family("source_response", "scan_ends aliasing noise_floor lockin_phase root_sign echoes magnification")
def mismatched_source(random):
    time, pulse, width = _pulse(random)
    frequency = np.linspace(0.01, 0.5, random.choice([30, 101, 201])) / width
    source, end, line = random.uniform(-0.5, 0.5), random.uniform(-0.3, 0.3), random.uniform(1, 4) * width
    sampled = filtered(time, pulse, lambda f: (1 + end) * delayed(f, line) / (1 - source * end * delayed(f, 2 * line)))
    data = {
        "input": scan(time, _noisy(random, sampled), y=_noisy(random, 0.02 * sampled)),
        "source": network(np.full((frequency.size, 1, 1), source), frequency),
        "termination": network(np.full((frequency.size, 1, 1), end), frequency),
        "probe": network(delayed(frequency, line)[:, None, None] * (1 - np.eye(2)), frequency),
    }
    return Case("source_response", data, {key: key for key in data})


@family("deconvolve", "signal_band")
def slow_path(random):
    time, pulse, width = _pulse(random)
    corner, frequency = random.uniform(0.3, 2) / width, np.linspace(0, 2 / width, 201)

    def response(frequency):
        return delayed(frequency, 3 * width) / (1 + 1j * frequency / corner)

    data = {"input": scan(time, _noisy(random, filtered(time, pulse, response)))}
    data["response"] = against_frequency(frequency, h=response(frequency))
    return Case("deconvolve", data, {key: key for key in data})


@family("pulse_s_parameters", "gates")
def four_scans(random):
    time, pulse, width = _pulse(random)
    echo, scans = random.uniform(8, 25) * width, {}
    for name in ("s11", "s21", "s12", "s22"):
        later = random.uniform(-0.7, 0.7) * gaussian(time, time[-1] / 10 + echo, width)
        scans[name] = scan(time, _noisy(random, later + pulse * (name[1] == name[2])))
    start, middle, end = (f"{each * width} s" for each in (2, 10, 50))
    gates = {"incident": [start, middle], "reflected": [middle, end]}
    return Case("pulse_s_parameters", scans, {"gates": gates} | {name: name for name in scans})


@family("standing_wave", "magnification residuals passivity aliasing")
def sites_on_a_line(random):
    """Five or more sites, under 0.4 wavelengths apart and over at least half of one."""
    permittivity, sites, frequency = random.uniform(1, 10), random.integers(5, 30), 2e10
    wavelength = C / frequency / np.sqrt(permittivity)
    z = -np.arange(sites) * wavelength * random.uniform(0.5 / (sites - 1), 0.4)
    wave = np.exp(-2j * np.pi * z / wavelength)
    voltage = wave + random.choice([0.05, 0.5, 1]) * np.exp(2j * np.pi * random.random()) / wave
    voltage += noise(random, z.shape, random.choice([0, 0.003, 0.03]))
    data = xr.Dataset({"v": ("position", voltage)}, {"position": ("position", z, {"units": "m"})})
    line = {"permittivity": permittivity} if random.random() < 0.5 else {}
    return Case("standing_wave", {"x": data}, {"input": "x", "frequency": f"{frequency} Hz", **line})


@family("equivalent_time", "period")
def slow_beat(random):
    periods = random.uniform(1, 6)
    time = np.linspace(0, periods / 50, int(periods * log_uniform(random, 16, 200)))
    turns = 2 * np.pi * 50 * time
    wave = (
        np.sin(turns) + random.uniform(0, 0.5) * np.sin(3 * turns) + random.normal(0, random.uniform(0, 0.1), time.size)
    )
    return Case(
        "equivalent_time", {"x": scan(time, wave, axis="time")}, {"input": "x", "drive": "8 GHz", "offset": "50 Hz"}
    )


@family("harmonic_ratio", "beat_offset")
def harmonics(random):
    """The drive of each sweep is set to a hertz."""
    drive = random.choice(np.arange(10, 500), 20, replace=False) * 82e6 + log_uniform(random, 1e3, 2e6)
    data = {
        key: against_frequency(drive + random.uniform(-0.5, 0.5, 20), v=noise(random, 20, 1))
        for key in ("input", "reference")
    }
    return Case("harmonic_ratio", data, {"repetition_rate": "82 MHz"} | {key: key for key in data})


@family("probe_model", "invasive signal_band")
def raised_probe(random):
    time, pulse, _ = _pulse(random)
    options = {"table": str(MODELS / "litao3-probe.csv"), "height": f"{random.uniform(3, 7)} um", "signal": "x"}
    return Case("probe_model", {"x": scan(3 * time, _noisy(random, pulse))}, options)
