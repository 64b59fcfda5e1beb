import numpy as np
import xarray as xr

from labctl.datasets import network
from support import lines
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


def _worst_error(truth):
    def error(result):
        """Relative, where there is gain."""
        s = truth(result.frequency.values)
        return (abs(result.s.values - s) / np.maximum(1, abs(s))).max((-2, -1))

    return error


@family("standing_wave_two_port", "magnification residuals passivity aliasing noise_floor")
def sites_on_both_sides(random):
    """Gains of up to 3, ends that reflect up to 0.6, and sites from far too close together to 0.4 wavelengths apart."""
    frequency, count = np.linspace(2e9, 40e9, 20), random.integers(5, 16)
    s = lines.phasors(random, (20, 2, 2), np.array([[0.9, 0.3], [3, 0.9]]))
    distance = 0.3e-3 + np.arange(count) * random.uniform(0.2e-3, 1.1e-3)
    gamma = random.uniform(0, 20) + 2j * np.pi * frequency * lines.SLOWNESS
    data = lines.two_drives(
        random, frequency, s, lines.phasors(random, (20, 2), 0.6), gamma, distance, random.choice([1e-3, 3e-3, 1e-2])
    )
    options = {"forward": "forward", "reverse": "reverse", "planes": ["0 mm", "0 mm"]}
    return Case("standing_wave_two_port", data, options, _worst_error(lambda _: s))


def _overlapping(random, shape):
    """Tails of up to a fifth of the peak, half of them with two rates of decay; echoes 1.7 to 5 widths later."""
    device, width = lines.random_device(random), random.uniform(1.5, 3) * PS
    height, decay = random.choice([0, 0.02, 0.05, 0.1, 0.2]), random.uniform(3, 25) * PS
    echo, quick = random.uniform(1.7, 5) * width, random.choice([0, height])

    def pulse(time):
        core = gaussian(time, 12 * PS, width)
        return core + height * lines.tail(time, core, decay) + quick * lines.tail(time, core, 2 * PS)

    distance = echo / 2 / lines.SLOWNESS
    scans = lines.pulse_scans(device, pulse, distance, noise=random.choice([1e-4, 1e-3]), seed=random.integers(99))
    options = {"fit": ["2 ps", f"{12 * PS + echo - 1.3 * width} s"], "shape": shape, "band": ["5 GHz", "500 GHz"]}
    options |= {"distances": [f"{distance} m"] * 2, "permittivity": 7.1, "step": "5 GHz"}
    return Case("overlapping_pulses", scans, options | {name: name for name in scans}, _worst_error(device))


@family("overlapping_pulses", "")
def overlap_with_a_gaussian(random):
    return _overlapping(random, "gaussian")


@family("overlapping_pulses_with_tail", "")
def overlap_with_a_tail(random):
    return _overlapping(random, "gaussian_with_tail")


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
