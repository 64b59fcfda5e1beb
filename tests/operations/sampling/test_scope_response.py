"""An oscilloscope's record, corrected for its response and its mismatch."""

import numpy as np
import pytest

from labctl.common.errors import InputError
from labctl.datasets import network
from support import operate
from support.waveforms import PS, against_frequency, filtered, gaussian, gaussian_spectrum, scan

TIME, FREQUENCY = np.arange(500) * PS, np.linspace(1e9, 60e9, 60)


def response(frequency):
    return 1 / (1 + 1j * frequency / 30e9)


def inputs():
    """A source of 120 Ω drives an input of 30 Ω, by Ohm's law. From a 50 Ω source, it would show H of each wave."""
    emf = gaussian(TIME, 60 * PS, 8 * PS)
    record = filtered(TIME, emf, lambda f: 30 / 150 * response(f) / (2 * 30 / 80))
    return {
        "input": scan(TIME, record, axis="time"),
        "source": network(np.full((60, 1, 1), 70 / 170), FREQUENCY),
        "reflection": network(np.full((60, 1, 1), -45 / 105), FREQUENCY, z0=75),
        "response": against_frequency(FREQUENCY[:50], h=response(FREQUENCY[:50])),
    }


def test_the_record_gives_the_sources_voltage_and_its_thevenin_equivalent():
    result, warnings = operate("scope_response", inputs(), **{name: name for name in inputs()})
    emf = gaussian_spectrum(FREQUENCY[:50], 60 * PS, 8 * PS)
    np.testing.assert_allclose(result.thevenin, emf, rtol=1e-3)
    np.testing.assert_allclose(result.v50, emf * 50 / 170, rtol=1e-3)
    assert len(warnings) == 1
    assert "the oscilloscope's response covers only 1 GHz to 50 GHz" in warnings[0]


@pytest.mark.parametrize(
    ("key", "data", "cause"),
    [
        ("response", inputs()["source"], "response: expected one complex variable"),
        ("response", inputs()["input"], "response: expected data against frequency"),
        ("reflection", network(np.zeros((60, 2, 2)), FREQUENCY), "reflection: expected a 1-port"),
    ],
)
def test_an_input_of_the_wrong_kind_is_named(key, data, cause):
    with pytest.raises(InputError, match=cause):
        operate("scope_response", inputs() | {key: data}, **{name: name for name in inputs()})
