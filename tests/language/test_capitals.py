"""A capital M that may be milli is refused wherever it is typed, and read as it was where a run has stored it."""

import pytest
import xarray as xr

import labctl
from labctl.common import units
from labctl.common.errors import InputError
from labctl.formats import read_file
from labctl.language.bench import Bench
from support.lab import LASER_BENCH

READ = "measure: {read: bias.voltage, as: iv}"


@pytest.mark.parametrize(("right", "wrong", "line"), [("7 mA", "7 MA", 11), ("10 mA/s", "10 MA/s", 12)])
def test_in_a_bench(lab, right, wrong, line):
    with pytest.raises(InputError, match=f"bench.yaml:{line}: '{wrong}' is ambiguous: write {right} for milli"):
        Bench(lab.write("bench.yaml", LASER_BENCH.replace(right, wrong)))


def test_in_a_definition(lab):
    driver = "{identity: ACME, readings: {power: {unit: MW, get: 'POW?'}}}"
    with pytest.raises(InputError, match=r"bench.yaml:1: 'MW' is ambiguous: write mW for milli, or megaW"):
        Bench(lab.write("bench.yaml", f"instruments: {{meter: {{address: x, driver: {driver}}}}}"))


def test_in_a_sequence_on_the_command_line_and_from_python(lab):
    sequence = lab.sequence("wait: $pause", rest="parameters: {pause: 20 Ms}")
    for doubtful, arguments in {
        "20 Ms": ["check", sequence],
        "5Ms": ["check", sequence, "--set", "pause=5Ms"],
        "2MV": ["set", "bias.compliance=2MV", "--sim"],
    }.items():
        result = lab.cli(*arguments, "--bench", lab.bench)
        assert (result.exit_code, f"'{doubtful}' is ambiguous" in result.output) == (2, True)
    with pytest.raises(InputError, match="'3 Ms' is ambiguous"):
        labctl.check(sequence, lab.bench, parameters={"pause": "3 Ms"})
    with pytest.raises(InputError, match="'2 MA' is ambiguous"):
        Bench(lab.bench).instruments["bias"].check("current", "2 MA")


def test_files_that_are_in_mega_load(lab):
    lab.write("pulse.csv", "t [ns],P [MW]\n1,2\n2,3\n")
    lab.run(
        lab.write("s.yaml", "process: {p: {op: load, files: pulse.csv, columns: {t: 1, p: {column: 2, unit: MW}}}}")
    )
    assert lab.load("p")["p"].values.tolist() == [2e6, 3e6]
    xr.Dataset({"p": ("t", [2.0], {"units": "MW"})}).to_netcdf(lab.folder / "pulse.nc", engine="scipy")
    assert read_file(lab.folder / "pulse.nc")["p"].item() == 2e6


def test_a_run_stored_with_capitals_is_still_shown_and_found(lab):
    expect = "expect: [{dataset: iv, max: $most, where: {current: [0 A, 1 MA]}}]"
    sweep = f"sweep: {{over: bias.current, values: [1 mA, 2 mA], do: [{READ}]}}"
    with units.capitals_as_mega():
        assert (
            lab.run(lab.sequence(sweep, rest=f"name: shouted\nparameters: {{most: 2 MV}}\n{expect}")).status == "done"
        )
    assert "iv" in lab.cli("show", "last").output
    assert lab.cli("plot", "last", "iv", "-o", "iv.svg").exit_code == 0
    assert "limit ≤ 2000 kV" in (lab.folder / "iv.svg").read_text(encoding="utf-8")
    for value, found in ("2MV", True), ("2e6 V", True), ("2 mV", False):
        assert ("shouted" in lab.cli("runs", "--param", f"most={value}").output) == found


def test_what_such_a_bench_left_live_is_still_made_safe(lab):
    with lab.served():
        lab.write("served.yaml", lab.bench.read_text(encoding="utf-8").replace("7 mA", "7 MA"))
        with pytest.MonkeyPatch.context() as earlier_release:
            earlier_release.setattr(units, "_is_shouted", lambda symbol: False)
            left = lab.cli("set", "bias.mode=current", "bias.current=1mA", "bias.output=on", "--bench", lab.bench)
        assert "left live" in left.output
        result = lab.cli("safe", "--bench", lab.bench)
        assert (result.exit_code, "'7 MA' is ambiguous" in result.output) == (0, True)
        lab.write("served.yaml", lab.bench.read_text(encoding="utf-8").replace("7 MA", "7 mA"))
        assert "bias.output = off" in lab.cli("get", "bias.output", "--bench", lab.bench).output
