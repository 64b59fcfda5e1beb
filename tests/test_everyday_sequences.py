"""The starters with conditions and lists: their forecasts, and their results when they are killed again and again."""

import re

import numpy as np
import pytest

from support.screening import ending_after_each_entry, run_to_the_end


def quiet_starter(lab, name, bench):
    lab.cli("init")
    text = (lab.folder / bench).read_text(encoding="utf-8")
    lab.write("bench.yaml", text.replace("seed: 1", "seed: 1, noise: off"))
    return lab.folder / name


def took(lab):
    return lab.record().ended - lab.record().started


@pytest.mark.parametrize(
    ("name", "bench", "every", "tolerances"),
    [
        ("transistor.yaml", "bench-transistor.yaml", 7, {"points": 1e-9, "dc": 1e-9}),
        # A mount that is warmed again settles anywhere within 0.05 K, and the light falls by 0.7 % a kelvin.
        ("many-lasers.yaml", "bench-cooled-laser.yaml", 21, {"curve": 7e-4, "working_point": 7e-4}),
    ],
)
def test_a_starter_keeps_to_its_forecast_and_gives_the_same_when_killed(
    lab, monkeypatch, name, bench, every, tolerances
):
    sequence = quiet_starter(lab, name, bench)
    lab.write("lasers.csv", "name,highest [mA]\nA,1.5\nB,2\n")
    forecast = lab.plan(sequence).forecast
    assert lab.run(sequence).status == "done"
    assert forecast.least_points <= lab.record().points <= forecast.points
    assert forecast.least_seconds < took(lab) < forecast.most_seconds
    with ending_after_each_entry(monkeypatch, every):
        outcome, attempts = run_to_the_end(lab, sequence)
    assert (outcome.status, attempts > 4) == ("done", True)
    for dataset, tolerance in tolerances.items():
        for variable, expected in lab.load(dataset, 1).data_vars.items():
            np.testing.assert_allclose(
                lab.load(dataset)[variable], expected, atol=tolerance * float(abs(expected).max())
            )


def test_the_forecast_counts_the_guard_where_nothing_depends_on_data(lab):
    sequence = quiet_starter(lab, "transistor.yaml", "bench-transistor.yaml")
    fixed = re.sub(r" +until: .*\n", "", sequence.read_text(encoding="utf-8")).replace("+ 3 V", "+ 1.5 V")
    forecast = lab.plan(lab.write("fixed.yaml", fixed)).forecast
    lab.run(lab.folder / "fixed.yaml")
    assert forecast.least_seconds == forecast.most_seconds == pytest.approx(took(lab), rel=0.05)
