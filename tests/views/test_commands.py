import re
import socket
from html.parser import HTMLParser

import pytest

from labctl.db import Database
from support.store import start, sweep, tamper

MARKUP = "<script>alert('x')</script>"


@pytest.fixture
def measured(lab):
    step = "sweep: {over: bias.current, values: [2 mA, 4 mA], do: [{measure: {read: [vna.s], as: trace}}]}"
    rest = f"""\
        name: "{MARKUP}"
        process:
          edge: {{op: bandwidth, input: trace, parameter: S21}}
        expect:
          - {{dataset: edge, variable: bandwidth, min: 1 THz}}
        """
    assert lab.run(lab.sequence(step, rest=rest)).status == "missed"
    return lab


def test_plot_draws_each_dataset_with_what_applies_to_it(measured):
    result = measured.cli(
        "plot", "last", "--at", "frequency=100 MHz", "--only", "S21", "--only", "bandwidth", "--kind", "db"
    )
    assert result.output.split() == ["run1-trace.png", "run1-edge.png"]
    assert (measured.folder / "run1-edge.png").read_bytes().startswith(b"\x89PNG")
    measured.run(measured.folder / "sequence.yaml")
    assert measured.cli("plot", 1, "edge", "--only", "bandwidth", "--overlay", 2, "-o", "both.svg").exit_code == 0
    drawing = (measured.folder / "both.svg").read_text(encoding="utf-8")
    assert all(words in drawing for words in ("run 2 (simulated)", "limit ≥ 1 THz", "bias current (mA)"))

    for arguments, cause in {
        ("edgy",): "did you mean 'edge'",
        ("--at", "curent=2 mA"): "did you mean 'bias.current'",
        ("edge", "--at", "current=3 mA"): "it has 2 mA, 4 mA",
        ("edge", "--kind", "smyth"): "did you mean 'smith'",
        ("edge", "-o", "labctl.db"): "end it in .png",
    }.items():
        result = measured.cli("plot", 1, *arguments)
        assert (result.exit_code, cause in result.output) == (2, True), result.output


class Tags(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_a_report_is_whole_and_keeps_text_as_text(measured):
    with Database(measured.db) as database:
        database.add_note(1, f"note {MARKUP}")
        database.tag(1, f"tag {MARKUP}")
        with database.reopen_run(1) as writer:
            writer.add_event("warning", f"careful {MARKUP}", 1e9)
    assert measured.cli("report", 1, "-o", "out/r.html").exit_code == 0
    report = Tags((measured.folder / "out/r.html").read_text(encoding="utf-8"))
    assert "script" not in report.tags
    assert len(report.links) > 8
    assert all(link.startswith("data:") for link in report.links)
    text = re.sub(r"\s+", " ", report.text)
    wanted = [f"{kind} {MARKUP}" for kind in ("Run 1:", "note", "tag", "Warning: careful")]
    wanted += ["SIMULATED", "Missed: edge.bandwidth >= 1 THz", "MODEL 2400", "compliance3 V", "parameter: S21"]
    wanted += ["over: bias.current", "ramp: {current: 10 mA/s}", "the instruments are safe", measured.record().version]
    assert [words for words in wanted if words not in text] == []
    assert measured.cli("report", 1, "-o", "labctl.db").exit_code == 2


def test_a_report_names_a_damaged_dataset(lab):
    with Database(lab.db, create=True) as database:
        sweep(start(database, simulated=False), range(3))
    tamper(lab.db, "UPDATE points SET checksum = 0")
    assert lab.cli("report").exit_code == 0
    text = Tags((lab.folder / "run1.html").read_text(encoding="utf-8")).text
    assert "point 1 is damaged" in text
    assert "SIMULATED" not in text


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--host", "127.0.0.2"], "add --share"),
        (["--host", "127.0.0.2", "--token", "t" * 20], "goes with --share"),
        (["--host", "127.0.0.2", "--share", "--token", "short"], "16 or more"),
        (["--db", "bench.yaml"], "not a labctl database"),
    ],
)
def test_serve_refuses_before_it_listens(lab, arguments, cause):
    result = lab.cli("serve", "--port", 0, *arguments)
    assert (result.exit_code, cause in result.output) == (2, True), result.output


def test_serve_says_when_its_port_is_taken(lab):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = lab.cli("serve", "--port", taken.getsockname()[1])
    assert (result.exit_code, "--port 0" in result.output) == (1, True)
