import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from labctl.common import units
from labctl.common.errors import InputError


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        *((text, (4e-6, "A")) for text in ("4 µA", "4 μA", "4uA", "4\u00a0uA", "4\u202fµA", "0,004 mA", "4 uamps")),
        *((text, (50, "ohm")) for text in ("50 \u2126", "50 \u03a9", "50 ohm", "50 Ohms", "0.05 kΩ")),
        *((text, (2e9, "Hz")) for text in ("2 ghz", "2 GHZ", "2e3 MHz", "2000 MHZ")),
        *((text, (-7, "dBm")) for text in ("−7 dBm", "–7 dbm", "‑7dBm")),
        ("1e−3 s", (1e-3, "s")),
        ("3 psec", (3e-12, "s")),
        ("2 mHz", (2e-3, "Hz")),
        ("6 mA/min", (1e-4, "A/s")),
        ("90º", (90, "deg")),
        *((text, (2e6, "ohm")) for text in ("2 Mohm", "2 MΩ", "2 MOHMS", "2 megaohm")),
        *((text, (2e6, "V/m")) for text in ("2 megaV/m", "2 Megavolts/m", "2000 kV/m")),
        ("2 MHz/s", (2e6, "Hz/s")),
        ("2 MIN", (120, "s")),
    ],
)
def test_spellings(text, expected):
    assert units.parse_quantity(text) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("5 mhz", "ambiguous"),
        ("5 Ma", "ambiguous"),
        ("1,000 Hz", "ambiguous"),
        ("1.000,5 Hz", "thousands"),
        ("1 000 Hz", "blanks"),
        ("10³ Hz", "not a number"),
        ("5 Pa", "unknown unit"),
        ("5 V/", "unknown unit"),
        ("5 MW/cm2", "unknown unit"),
        ("5 megain", "unknown unit"),
        ("-90 dBm/MHz", "unknown unit"),
        ("1e999 V", "too large"),
        ("1e-999 V", "too small"),
        ("nan", "not a number"),
        (True, "not a number"),
        (None, "missing"),
    ],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=cause):
        units.parse_quantity(text)


@pytest.mark.parametrize(
    ("text", "milli", "mega"),
    [
        *((f"7 M{unit}", f"7 m{unit}", f"7e6 {unit}") for unit in ("A", "V", "W", "s", "m", "Vpp", "F", "H", "J", "K")),
        *((text, "7 mA", "7e6 A") for text in ("7MA", "7 Ma", "7 MAmp", "7 MAMPS")),
        ("7 MM", "7 mm", "7e6 m"),
        ("7 MSEC", "7 ms", "7e6 s"),
        ("7 MS", "7 ms or 7 mS", "7e6 S"),
        ("5 MA/s", "5 mA/s", "5e6 A/s"),
        ("5 MA/S", "5 mA/s or 5 mA/S", "5e6 A/S"),
        ("5 V/Ms", "5 V/ms", "5e-6 V/s"),
        ("-1,5 MV/cm", "-1,5 mV/cm", "-1.5e8 V/m"),
    ],
)
def test_a_capital_m_that_may_be_milli_is_refused_with_both_spellings(text, milli, mega):
    with pytest.raises(InputError) as refusal:
        units.parse_quantity(text)
    assert str(refusal.value) == f"'{text}' is ambiguous: write {milli} for milli, or {mega} for mega"


def test_capitals_are_mega_only_meanwhile_and_only_as_si_writes_them():
    with units.capitals_as_mega():
        assert units.parse("7 MA", "A") == 7e6
        with pytest.raises(InputError, match="ambiguous"):
            units.parse("7 MAMPS", "A")
    with pytest.raises(InputError, match="write mA for milli, or megaA for mega"):
        units.parse_unit("MA")


@pytest.mark.parametrize(
    ("unit", "shown"), [("V", "2000 kV"), ("W", "2000 kW"), ("V/m", "2000 kV/m"), ("Hz", "2 MHz"), ("ohm", "2 Mohm")]
)
def test_mega_is_shown_only_where_it_is_read(unit, shown):
    assert units.show(2e6, unit) == shown


@pytest.mark.parametrize(("text", "cause"), [("4 mV", "is a voltage"), (4, "has no unit")])
def test_the_dimension_is_checked(text, cause):
    with pytest.raises(InputError, match=cause):
        units.parse(text, "A")


@given(
    st.integers(-99999, 99999),
    st.sampled_from([("p", -12), ("µ", -6), ("μ", -6), ("u", -6), ("m", -3), ("", 0), ("k", 3), ("G", 9)]),
    st.sampled_from(["A", "V", "Hz", "s", "m", "ohm"]),
    st.sampled_from(["", " ", "\u00a0", "\u2009"]),
    st.sampled_from(".,"),
    st.sampled_from("-−"),
)
def test_any_spelling_gives_the_nearest_float(hundredths, prefix, unit, blank, mark, minus):
    number = f"{hundredths / 100:.2f}".replace(".", mark).replace("-", minus)
    assert units.parse(f"{number}{blank}{prefix[0]}{unit}", unit) == float(f"{hundredths}e{prefix[1] - 2}")


@given(st.floats(1e-18, 1e15), st.sampled_from(["A", "Hz", "s", "m", "ohm", "dB", "V/Hz", ""]))
def test_what_is_shown_reads_back(value, unit):
    assert units.parse(units.show(value, unit, 15), unit) == pytest.approx(value, rel=1e-14, abs=0)


@given(st.text("0123456789.,eE+-−/ µmMkHzAsΩ%³_", max_size=10) | st.text(max_size=8))
def test_any_text_is_a_finite_quantity_or_bad_input(text):
    with contextlib.suppress(InputError):
        assert abs(units.parse_quantity(text)[0]) < float("inf")
