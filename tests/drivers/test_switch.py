from contextlib import contextmanager

import pytest

from labctl.drivers import DRIVERS, InstrumentError
from support.wire import wired

SP4T = {"1-2": {"A": 1, "B": 1}, "1-3": {"A": 1, "B": 2}}
SPDT = {"1-2": {"A": 0, "C": 0}, "1-3": {"A": 0, "C": 1}}


@contextmanager
def switched(paths, sources=(), **options):
    keys = {"analyser": "vna", "paths": paths}
    entries = {"vna": {"driver": "rs-zvb"}, "bias": {"driver": "keithley-2400"}}
    with wired("vcsel", entries | {"matrix": {"driver": "minicircuits-rc", **keys}}, **options) as bench:

        def driver(name, model, **keys):
            return DRIVERS[model](bench.addresses[name], name=name, clock=bench.clock, **keys)

        with (
            driver("vna", "rs-zvb") as vna,
            driver("bias", "keithley-2400", limits={"current": (0, 7e-3), "compliance": ("0 V", "3 V")}) as bias,
            driver("matrix", "minicircuits-rc", sources=sources, **keys) as matrix,
        ):
            yield bench, vna, bias, matrix


@pytest.mark.parametrize(("paths", "safe"), [(SP4T, "none"), ({"1-3": {"A": 6, "B": 5}}, "none"), (SPDT, "1-3")])
def test_it_moves_only_with_rf_off_and_opens_when_safe(paths, safe):
    with switched(paths) as (bench, vna, _, matrix):
        assert bench.report()["outputs"]["vna"]
        matrix.set(path="1-3")
        assert (matrix.get("path"), bench.report()["connected"]["vna"]) == ("1-3", [1, 3])
        vna.read(["s"])
        matrix.make_safe()
        assert matrix.get("path") == "1-3"
        vna.make_safe()
        matrix.make_safe()
        assert (matrix.get("path"), bench.report()["switched_while_live"]) == (safe, [])


def test_it_refuses_under_a_live_source_or_an_unknown_one():
    with switched(SP4T, ["bias"]) as (_, _, bias, matrix):
        bias.set(mode="current", compliance="3 V", current=1e-3, output=True)
        with pytest.raises(InstrumentError, match="must not move while bias is on"):
            matrix.set(path="1-2")
        assert matrix.get("path") == "none"
    with switched(SP4T, ["nobody"]) as (*_, matrix), pytest.raises(InstrumentError, match="nobody known to be off"):
        matrix.set(path="1-2")


def test_a_switch_that_sticks_is_found(monkeypatch):
    with switched(SP4T) as (bench, *_, matrix):
        answer = bench.simulators["matrix"]._answer
        monkeypatch.setattr(
            bench.simulators["matrix"], "_answer", lambda text: 1 if "B:STATE:" in text else answer(text)
        )
        with pytest.raises(InstrumentError, match="not the"):
            matrix.set(path="1-3")


def test_paths_that_the_box_cannot_have():
    with (
        pytest.raises(InstrumentError, match="RC-1SP4T-A18 has no B: 1"),
        switched(SP4T, models={"matrix": "RC-1SP4T-A18"}),
    ):
        pass


def test_greeting_and_terminator():
    with switched(SP4T) as (bench, *_):
        wire = bench.wire("matrix")
        wire.send("SP4TA:STATE:5\r\n:sp4ta:state:2\nSP4TA:STATE?")
        assert wire.reader.read(11) == b"\r\n0\n\r1\n\r2\n\r"
        wire.ask("SP4TA:STATE:0")
