import numpy as np
import pytest
from support.calibrating import AMPLIFIER, CORRECT, KIT, MEASURE, SETUP, amplifier_bench, calibrate

LINES = "permittivity_estimate: 5, capacitance: 150 pF/m"


def run(lab, *steps, rest=CORRECT, setup=SETUP):
    outcome = lab.run(lab.sequence(steps, setup, rest))
    assert outcome.status == "done", outcome.message
    return outcome


def said(lab):
    return [event.message for event in lab.events("operator")]


@pytest.mark.parametrize(
    ("keys", "prompts"),
    [
        (f"method: solt, {KIT}, thru: {{delay: 77 ps}}, port2: {{open: {{c0: 80 fF}}}}", 5),
        ("method: tosm, isolation: on, plane: probe", 6),
        (f"method: unknown_thru, {KIT}, thru: {{delay: 120 ps, z0: 45 ohm}}", 5),
        (f"method: trl, lines: [0 mm, 14 mm], {LINES}", 5),
        (f"method: trl, lines: [16 mm, 2 mm], reflect: {{estimate: open}}, {LINES}", 5),
        (f"method: multiline_trl, lines: [0 mm, 9 mm, 25 mm, 70 mm], plane: probe, {LINES}", 6),
    ],
)
def test_each_method_recovers_the_device(lab, keys, prompts):
    amplifier_bench(lab)
    outcome = run(lab, calibrate(keys), MEASURE)
    assert np.abs(lab.load("raw")["vna.s"].values - AMPLIFIER).max() > 0.1
    assert np.abs(lab.load("device")["s"].values - AMPLIFIER).max() < 1e-6
    assert len(said(lab)) == prompts
    assert not outcome.warnings
