import numpy as np
import pytest
import skrf

from labctl.common.errors import InputError, LabctlError
from labctl.drivers import DRIVERS, InstrumentError
from labctl.sim_instruments.instruments.analyser import error_terms
from support.analysers import FREQUENCY, MODELS, SWEEP, driven, truth
from support.wire import failing_soon

every_model = pytest.mark.parametrize("model", MODELS)
SEGMENTS = "1 GHz to 2 GHz in 3 points, 2.5 GHz to 2.5 GHz in 1 point, 3 GHz to 7 GHz in 21 points at 100 Hz"


def close(expected):
    return pytest.approx(expected, abs=1e-7)  # the PNA holds single precision


def s_of(vna, reading="s"):
    return vna.read([reading]).values[reading].value


@every_model
def test_every_kind_of_sweep_gives_the_device_in_the_time_estimated(tmp_path, model):
    sweeps = [
        (SWEEP, FREQUENCY),
        ({"spacing": "log", "start": 1e7, "stop": 1e9, "points": 3, "if_bandwidth": 123}, [1e7, 1e8, 1e9]),
        ({"segments": SEGMENTS, "averages": 3}, [1e9, 1.5e9, 2e9, 2.5e9, *np.linspace(3e9, 7e9, 21)]),
        ({"if_bandwidth": 10}, [1e9, 1.5e9, 2e9, 2.5e9, *np.linspace(3e9, 7e9, 21)]),
        ({"points": 2, "pair": "4-2"}, [1e7, 1e9]),
    ]
    with driven(tmp_path, model, ports=4) as (bench, vna):
        state = {}
        for changes, frequency in sweeps:
            vna.apply(changes)
            state, began = vna.merge(state, changes), bench.clock.now()
            s = vna.read(["s", "raw"]).values["s"]
            ports = [3, 1] if "pair" in state else [0, 1, 2, 3]
            assert s.axes[0].values == pytest.approx(frequency)
            assert s.value == close(truth(frequency)[:, ports][:, :, ports])
            assert bench.clock.now() - began == pytest.approx(vna.time_to_read(state, ["s", "raw"]), rel=0.05)


@every_model
def test_raw_data_and_switch_terms(tmp_path, model):
    terms = error_terms(FREQUENCY, 2)
    boxes = [np.array([[d, o], [i, m]]).transpose(2, 1, 0) for d, m, o, i, _ in np.transpose(terms, (2, 0, 1))]
    left, right, device = (skrf.Network(f=FREQUENCY, s=s, f_unit="Hz") for s in (*boxes, truth()[:, :2, :2]))
    forward, reverse = (skrf.Network(f=FREQUENCY, s=terms.switch[:, port], f_unit="Hz") for port in (1, 0))
    with driven(tmp_path, model, models={"vna": "ZVA8-2Port"} if model == "rs-zva" else {}) as (_, vna):
        vna.apply(SWEEP)
        assert s_of(vna, "raw") == close(
            skrf.calibration.terminate(left**device ** right.flipped(), forward, reverse).s
        )
        if model == "keysight-e5071c":
            with pytest.raises(InputError, match="no reading 'switch_terms'"):
                s_of(vna, "switch_terms")
        else:
            assert s_of(vna, "switch_terms") == close(terms.switch[:, :, None] * (1 - np.eye(2)))
        assert vna.get("correction") is True
        assert s_of(vna) == close(device.s)


@every_model
def test_averaging_lowers_the_noise(tmp_path, model):
    with driven(tmp_path, model, noise="on") as (_, vna):
        vna.apply(SWEEP | {"points": 500})
        exact = truth(np.linspace(1e9, 3e9, 500))[:, :2, :2]
        once = np.std(s_of(vna) - exact)
        vna.set(averages=16)
        assert once / np.std(s_of(vna) - exact) == pytest.approx(4, rel=0.06)


@every_model
@pytest.mark.parametrize(
    "changes", [SWEEP | {"stop": 19e9}, {"segments": "1 GHz to 2 GHz in 3 points, 3 GHz to 19 GHz in 5 points"}]
)
def test_a_sweep_beyond_the_units_range_fails_with_rf_off(tmp_path, model, changes):
    with driven(tmp_path, model, initial={"vna": ["OUTP OFF"]}) as (bench, vna):

        def measure():
            vna.apply(changes)
            vna.read(["s"])

        with pytest.raises(LabctlError, match=r"instrument's range|beyond its range|not those asked for"):
            measure()
        assert not bench.report()["outputs"]["vna"]


@every_model
def test_what_the_front_panel_changed_is_not_passed_off(tmp_path, model):
    with driven(tmp_path, model, initial={"vna": ["OUTP OFF"]}) as (bench, vna):
        vna.snapshot()
        vna.apply(SWEEP)
        assert not bench.report()["outputs"]["vna"]
        bench.wire("vna").do("SENS:SWE:TYPE LOG")
        with pytest.raises(InstrumentError, match="not those asked for"):
            s_of(vna)


def test_rf_stays_off_in_a_leftover_sweep_with_powers_of_its_own(tmp_path):
    left = ["OUTP OFF", "SWE:POIN 3", "SEGM1:INS 1e9,2e9,3,10,AUTO,0,1e3", "SWE:TYPE SEGM"]
    with driven(tmp_path, "rs-znb", initial={"vna": left}) as (bench, vna):
        with pytest.raises(InstrumentError, match="left in a sweep of the type 'segments'"):
            s_of(vna)
        assert not bench.report()["outputs"]["vna"]


@pytest.mark.parametrize("transport", ["vxi11", "hislip"])
def test_faults_on_the_lan_protocols(tmp_path, transport):
    with driven(tmp_path, "rs-znb", transports={"vna": transport}) as (bench, vna):
        vna.apply(SWEEP)
        assert s_of(vna) == close(truth()[:, :2, :2])
        faults = [("dropped_link", {}), ("late_reply", {"delay": "1 s"}), ("truncated_block", {})]
        for kind, keys in faults:
            bench.inject(kind, "vna", **keys)
            with failing_soon(vna):
                s_of(vna)
            vna.connect()
            assert s_of(vna) == close(truth()[:, :2, :2])


def test_correction_comes_back_after_a_fault_in_a_raw_sweep(tmp_path):
    with driven(tmp_path, "rs-zvb") as (bench, vna):
        vna.apply(SWEEP)
        bench.inject("truncated_block", "vna")
        with failing_soon(vna):
            s_of(vna, "raw")
        assert not bench.simulators["vna"].part(1).corrected
        vna.connect()
        assert s_of(vna) == close(truth()[:, :2, :2])


@pytest.mark.parametrize(("pairs", "ports"), [("1-3, 2-4", 4), ("4-2", 4), ("1-3", 3)])
def test_true_differential_mode(tmp_path, pairs, ports):
    with driven(tmp_path, "rs-zva", ports) as (bench, vna):
        state, expected = SWEEP | {"true_differential": pairs, "if_bandwidth": 100}, truth()[:, :ports, :ports]
        vna.apply(state)
        vna.connect()
        began = bench.clock.now()
        assert s_of(vna) == close(expected)
        assert bench.clock.now() - began == pytest.approx(vna.time_to_read(state, ["s"]), rel=0.05)
        assert bench.wire("vna").ask("SOUR:TDIF?") == "1"
        with pytest.raises(InputError, match="gives only s"):
            s_of(vna, "raw")
        vna.set(true_differential=False)
        assert s_of(vna) == close(expected)
        with pytest.raises(InstrumentError, match="independent sources"):
            vna.set(true_differential="1-2")
        assert s_of(vna) == close(expected)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"segments": "1 GHz to 2 GHz"}, "is not a segment"),
        ({"segments": "1 to 2 in 3 points"}, "unit"),
        ({"segments": "2 GHz to 1 GHz in 3 points"}, "must rise"),
        ({"segments": ["1 GHz to 2 GHz in 3 points", "2 GHz to 3 GHz in 3 points"]}, "must start above"),
        ({"segments": "1 GHz to 9 GHz in 3 points"}, "bench's limits"),
        ({"segments": "1 GHz to 2 GHz in 3 points", "points": 5}, "either segments"),
        ({"spacing": "segments"}, "give the segments"),
        ({"pair": "1-3"}, "ports: 2"),
        ({"pair": "1-1"}, "different ports"),
        ({"true_differential": "1-2 and more"}, "different ports"),
    ],
)
def test_bad_settings_are_refused_before_connecting(changes, cause):
    with pytest.raises(InputError, match=cause):
        DRIVERS["rs-zva"]("unused", limits={"stop": (1e6, 8e9)}).apply(changes)
