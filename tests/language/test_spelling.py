"""Names that look like numbers, digits that run together, and an overflow where a sweep looks for its end."""

import math

import pytest

from labctl.common.errors import InputError
from labctl.common.flags import Flag
from labctl.common.samples import Measured, Sample
from labctl.db import Database
from labctl.drivers import DRIVERS
from labctl.language.written import spelling_kept

MEASURE = "measure: {read: bias.voltage, as: iv}"
NAMED = "name: $sample\nparameters: {sample: unnamed, wafer: W1, count: 1}\n"


@pytest.mark.parametrize("typed", ["1.10", "12E3", "+5", "5.", "1e-3", "007"])
def test_a_name_given_with_set_stays_as_typed(lab, typed):
    lab.run(lab.sequence(["prompt: Mount $sample of $wafer", MEASURE], rest=NAMED), sample=typed, wafer=typed)
    assert lab.record().parameters == {"sample": typed, "wafer": typed, "count": 1}
    assert lab.record().name == typed
    assert lab.events("operator")[0].message == f"Mount {typed} of {typed}"


def test_such_a_value_still_counts_as_a_number(lab):
    sequence = lab.sequence(f"repeat: {{times: $count, do: [{MEASURE}]}}", rest=NAMED)
    assert lab.plan(sequence, count="12E3").forecast.points == 12000


@pytest.mark.parametrize("default", ["1", "null", "[1, 2]", "1 %"])
def test_a_number_given_with_set_is_stored_as_a_number(lab, default):
    sequence = lab.sequence(MEASURE, rest=f"parameters: {{gain: {default}, gains: {default}}}")
    assert lab.plan(sequence, gain="1e3", gains="[0.50, 1e-3]").parameters == {"gain": 1000.0, "gains": [0.5, 0.001]}


def test_samples_that_differ_only_in_spelling_are_found_apart(lab):
    for sample in ("1.1", "1.10"):
        lab.run(lab.sequence(MEASURE, rest=f"parameters: {{sample: {sample}, gain: 1e3}}"))
    with Database(lab.db) as database:
        assert [[run.id for run in database.runs(sample=name)] for name in ("1.1", "1.10")] == [[1], [2]]
    assert lab.record().parameters == {"sample": "1.10", "gain": 1000.0}


def test_a_run_of_the_first_release_keeps_its_spelling(lab):
    with spelling_kept(False):
        assert lab.plan(lab.sequence(MEASURE, rest=NAMED), sample="1.10").name == "1.1"


def sweep_to(lab, end):
    sweep = f"sweep: {{over: bias.current, from: 0 mA, to: '{end}', points: 2, do: [{MEASURE}]}}"
    return lab.plan(lab.sequence(sweep, rest="parameters: {start: 1 uA, n: 2, unit: mA}"))


@pytest.mark.parametrize(
    ("written", "value", "product"),
    [
        ("2$start", "21 uA", "$(2 * start)"),
        ("0.5$(start)", "0.51 uA", "$(0.5 * start)"),
        ("$n$start", "21 uA", "$(n * start)"),
        ("$(n)0 uA", "20 uA", "$(n * 0)"),
    ],
)
def test_digits_that_run_into_a_parameter_draw_a_warning(lab, written, value, product):
    (warning,) = sweep_to(lab, written).warnings
    assert warning == f"sequence.yaml:5: {written} joins digits, which makes {value}; for a product, write {product}"


@pytest.mark.parametrize("written", ["2$unit", "$n$unit", "$n mA", "0.$n mA", "$(2 * start)"])
def test_other_ways_to_build_a_quantity_draw_none(lab, written):
    assert sweep_to(lab, written).warnings == []


@pytest.mark.parametrize("written", ["2*$start", "$start * 2", "$start + 1 mA"])
def test_arithmetic_outside_brackets_is_told_where_it_goes(lab, written):
    with pytest.raises(InputError, match=r"sequence.yaml:5: .*arithmetic goes inside \$\( \)"):
        sweep_to(lab, written)


@pytest.mark.parametrize("limit", ["above: 2.9 V", "below: -1 V"])
@pytest.mark.parametrize("body", [MEASURE, "measure: {read: bias.current, as: iv}"])
@pytest.mark.parametrize(
    ("value", "flag", "points", "told"),
    [(math.nan, Flag.NONE, 2, "ends the sweep early"), (2.0, Flag.OVERLOAD, 3, "lets the sweep go on")],
)
def test_until_says_when_it_went_by_a_doubtful_reading(lab, monkeypatch, limit, body, value, flag, points, told):
    driver, voltages = DRIVERS["keithley-2400"], []
    read = driver.read

    def spoilt(self, readings):
        sample = read(self, readings)
        voltages.extend(name for name in readings if name == "voltage")
        return (
            Sample({"voltage": Measured(value, "V")}, flag)
            if readings == ["voltage"] and len(voltages) == 2
            else sample
        )

    monkeypatch.setattr(driver, "read", spoilt)
    until = f"until: {{reading: bias.voltage, {limit}}}"
    outcome = lab.run(lab.sequence(f"sweep: {{over: bias.current, values: [1 mA, 2 mA, 3 mA], {until}, do: [{body}]}}"))
    assert lab.record().points == points
    assert f"sequence.yaml:5: `until` {told} on a doubtful reading" in outcome.warnings[0]
