import numpy as np
import pytest
import skrf

from labctl.common.errors import InputError
from support.wire import wired

GRID = skrf.Frequency(1, 3, 5, "GHz")
SWEEP = "FREQ:STAR 1e9;STOP 3e9;:SWE:POIN 5"


def device(folder, ports, name="device", s=None, z0=50):
    random = np.random.default_rng(ports)
    s = random.normal(0, 0.2, (5, ports, ports, 2)) @ [1, 1j] if s is None else np.tile(s, (5, 1, 1))
    network = skrf.Network(frequency=GRID, s=s, z0=z0)
    network.write_touchstone(str(folder / name))
    return network, folder / f"{name}.s{ports}p"


def test_file_is_exact_on_its_grid_linear_between_and_refused_outside(tmp_path):
    truth, path = device(tmp_path, 4)
    path.write_bytes(path.read_text().encode("utf-16"))
    with wired("touchstone", device=path, models={"vna": "ZVB20-4Port"}) as bench:
        vna = bench.wire("vna")
        vna.do(SWEEP)
        assert np.array_equal(vna.sweep(4), truth.s)
        vna.do("SWE:POIN 9")
        assert vna.sweep(4)[1] == pytest.approx(truth.s[:2].mean(axis=0))
        assert "covers only 1 GHz to 3 GHz" in vna.ask("FREQ:STOP 3.001e9;:INIT;:SYST:ERR?")
        assert vna.error("CALC:DATA:SGR? SDAT") == -230


def test_file_is_renormalised(tmp_path):
    with wired("touchstone", device=device(tmp_path, 1, s=[[0]], z0=75)[1]) as bench:
        vna = bench.wire("vna")
        vna.do(SWEEP)
        assert vna.sweep()[0] == pytest.approx(np.diag([0.2, 1]))


@pytest.mark.parametrize("text", ["", "words\n", "# GHz S RI R 50\n1 0 0 0\n"])
def test_unreadable_file(tmp_path, text):
    (tmp_path / "bad.s2p").write_text(text)
    with pytest.raises(InputError, match=r"bad\.s2p"), wired("touchstone", device=tmp_path / "bad.s2p"):
        pass


@pytest.mark.parametrize(("end", "reflection"), [("open", 1), ("short", -1), ("75 ohm", 0.2), (None, 0.3j)])
def test_idle_ports_see_their_terminations(tmp_path, end, reflection):
    truth, path = device(tmp_path, 3)
    load, load_path = device(tmp_path, 1, "load", [[reflection]])
    with wired("touchstone", device=path, terminations={1: "short", 2: end or str(load_path)}) as bench:
        bench.operate({"analyser": "vna", "ports": [3, 1]})
        vna = bench.wire("vna")
        vna.do(SWEEP)
        assert vna.sweep() == pytest.approx(skrf.network.connect(truth, 1, load, 0).s[:, ::-1, ::-1])
        with pytest.raises(InputError, match="no port 4"):
            bench.operate({"analyser": "vna", "ports": [1, 4]})


def test_raw_data_fit_the_eight_term_model_with_switch_terms(tmp_path):
    def measure(path):
        with wired("touchstone", device=path) as bench:
            vna = bench.wire("vna")
            vna.do(SWEEP + ";:CORR OFF")
            raw = skrf.Network(frequency=GRID, s=vna.sweep())
            ratios = [f"CALC:PAR:SDEF 'w','{ratio}';:CALC:DATA? SDAT" for ratio in ("A2D1/B2D1", "A1D2/B1D2")]
            return raw, [skrf.Network(frequency=GRID, s=vna.block(ratio, "<c16")) for ratio in ratios]

    kit = [
        device(tmp_path, 2, f"k{n}", s) for n, s in enumerate([np.eye(2), -np.eye(2), np.zeros((2, 2)), 1 - np.eye(2)])
    ]
    truth, path = device(tmp_path, 2)
    raw, switch_terms = measure(path)
    calibration = skrf.calibration.EightTerm(
        measured=[measure(path)[0] for _, path in kit], ideals=[ideal for ideal, _ in kit], switch_terms=switch_terms
    )
    assert np.abs(raw.s - truth.s).max() > 0.1
    assert calibration.apply_cal(raw).s == pytest.approx(truth.s, abs=1e-12)


@pytest.mark.parametrize(
    ("settings", "dbm", "seconds"),
    [
        ("BAND 1e3;:AVER ON;:AVER:COUN 10;:SWE:COUN 10", -100, 2000 * 1.02e-3 * 2 * 10),
        ("BAND 1e3;:AVER ON;:AVER:COUN 10", -90, 2000 * 1.02e-3 * 2),
        ("BAND 1e5", -70, 2000 * 30e-6 * 2),
    ],
)
def test_noise_floor_and_sweep_time(settings, dbm, seconds):
    with wired("vcsel", noise="on") as bench:
        vna, start = bench.wire("vna"), bench.clock.now()
        vna.do(f"OUTP OFF;:SOUR:POW -7 dBm;:SWE:POIN 2000;:{settings}")
        assert 10 * np.log10(np.mean(np.abs(vna.sweep()) ** 2)) - 7 == pytest.approx(dbm, abs=0.2)
        assert bench.clock.now() - start == pytest.approx(seconds, abs=1e-5)


def test_formats_segments_and_an_unfinished_sweep():
    with wired("vcsel") as bench:
        vna = bench.wire("vna")
        vna.do("SEGM1:INS 1e9,2e9,2,0,AUTO,0,1e3;:SEGM2:ADD;FREQ:STAR 3e9;:SEGM2:SWE:POIN 2;:SWE:TYPE SEGM")
        assert list(vna.numbers("CALC:DATA:STIM?")) == [1e9, 2e9, 3e9, 8e9]
        s21 = vna.sweep()[:, 1, 0]
        decibels = vna.block("FORM REAL;:FORM:BORD NORM;:CALC:DATA? FDAT", ">f4")
        assert decibels == pytest.approx(20 * np.log10(np.abs(s21)))
        assert not vna.block("INIT;:CALC:DATA? SDAT").any()
