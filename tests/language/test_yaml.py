from pathlib import Path

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from labctl.common.errors import InputError
from labctl.common.paths import resolve_path
from labctl.language.bench import Bench
from labctl.language.parameters import fill, parse_overrides
from labctl.language.plan import Plan
from labctl.language.yaml_text import parse_yaml
from support.lab import LASER_BENCH, LASER_SETUP

SEQUENCE = LASER_SETUP + (
    "name: 5 µm mesa\nsteps:\n  - sweep: {over: bias.current, from: 500 µA, to: 2 mA, step: 0.5 mA, do: [wait: 1 s]}\n"
)


def parsed(text, folder="."):
    return parse_yaml(text, "f.yaml", Path(folder))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e9", 1e9),
        ("1:2", "1:2"),
        ("1_2", "1_2"),
        ("no", "no"),
        ("007", "007"),
        ("'1'", "1"),
        ("True", True),
        ("-.5", -0.5),
    ],
)
def test_scalars_follow_yaml_1_2(text, value):
    assert parsed(f"a: {text}")["a"] == value


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("blank", [" ", "\u00a0"])
def test_a_sequence_reads_the_same_however_it_was_saved(lab, encoding, blank):
    clean = lab.plan(lab.write("clean.yaml", SEQUENCE))
    saved = lab.folder / "as saved.YAML"
    saved.write_bytes(SEQUENCE.replace("\n", "\r\n").replace(" ", blank).encode(encoding))
    plan = lab.plan(saved)
    assert (plan.name, plan.forecast) == ("5 µm mesa", clean.forecast)


def test_parameters_keep_their_type_and_fill_text():
    data = parsed("{n: $count, t: $(word)s cost $$5, l: $items}")
    assert fill(data, {"count": 3, "word": "laser", "items": [1]}) == {"n": 3, "t": "lasers cost $5", "l": [1]}


def test_a_path_belongs_to_whoever_named_its_first_folder():
    parameters = parsed("kit: kits/a", "file") | parse_overrides({"case": "cases", "end": "open"}, Path("shell"))
    filled = fill(parsed("[$kit/x.s1p, $case/$end.csv, $end.csv, data/$case]", "user"), parameters)
    expected = ["file/kits/a/x.s1p", "shell/cases/open.csv", "user/open.csv", "user/data/cases"]
    assert [resolve_path(text) for text in filled] == list(map(Path, expected))


_words = st.text("abcxyzµΩ $#:-'\"", min_size=1).map(lambda text: f"k{text}k")
_data = st.recursive(
    st.integers(-(10**9), 10**9) | st.floats(allow_nan=False, allow_infinity=False) | st.booleans() | _words,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(_words, inner, max_size=3),
    max_leaves=8,
)


@given(_data, st.booleans())
def test_what_another_writer_dumps_reads_back(data, flow):
    assert parsed(yaml.safe_dump({"a": data}, default_flow_style=flow, allow_unicode=True)) == {"a": data}


@given(st.data())
def test_damaged_files_give_input_errors_with_a_place(tmp_path_factory, data):
    texts = {"bench.yaml": LASER_BENCH, "sequence.yaml": SEQUENCE}
    name = data.draw(st.sampled_from(sorted(texts)))
    start = data.draw(st.integers(0, len(texts[name])))
    patch = data.draw(st.text(":-[]{},$&*!#\n\t 0'", max_size=3))
    texts[name] = texts[name][:start] + patch + texts[name][start + data.draw(st.integers(0, 12)) :]
    folder = tmp_path_factory.getbasetemp()
    for file, text in texts.items():
        (folder / file).write_text(text, encoding="utf-8")
    try:
        Plan(folder / "sequence.yaml", Bench(folder / "bench.yaml"))
    except InputError as error:
        where = error.where
    else:
        return
    assert where
    assert where.line
