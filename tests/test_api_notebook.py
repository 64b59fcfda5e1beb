"""Runs as a notebook shows them, and as Python amends them."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import labctl
from labctl.views.notebook import html_table

SWEEP = """\
parameters: {sample: <b>A7, step: 1 mA}
setup: {bias: {compliance: 3 V, mode: current, output: on}}
steps:
  - sweep: {over: bias.current, from: 1 mA, to: 5 mA, step: $step, do: [measure: {read: bias.voltage, as: iv}]}
"""


@pytest.fixture
def run(lab):
    return labctl.run(lab.write("iv.yaml", SWEEP), lab.bench, sim=True)


def test_a_table_escapes_all_its_text():
    html = html_table("<i>", ["<u>"], iter([["<script>", None], ["$a$", "\udcff"]]))
    assert not any(markup in html for markup in ("<i>", "<u>", "<script>", "None", "$a$"))
    assert html.encode().count(b"&lt;") == 3


def test_runs_and_forecasts_show_as_tables(lab, run):
    with labctl.open_database() as store:
        runs = store.runs()
    for shown in (run, runs):
        assert "&lt;b&gt;A7" in shown._repr_html_()
        assert "done, simulated" in shown._repr_html_()
    assert isinstance(runs, list)
    assert repr(runs).splitlines()[-1].split()[-3:] == ["5", "iv", "<b>A7"]
    forecast = labctl.check("iv.yaml", lab.bench)
    assert ">5</td>" in forecast._repr_html_()
    assert "points 5" in repr(forecast)


def test_short_names(run):
    data = run.dataset("iv")
    for found in (
        data["voltage"],
        data.voltage,
        data[["voltage"]]["voltage"],
        pickle.loads(pickle.dumps(data))["bias.voltage"],
    ):
        xr.testing.assert_identical(found, data["bias.voltage"])
    assert b"labctl.api" not in pickle.dumps(data)
    assert pickle.loads(pickle.dumps(data)).identical(data)
    assert data.sel(current=data.current[2])["voltage"] == data["bias.voltage"][2]
    assert (list(data), data.get("power"), data.attrs["simulated"]) == (["bias.voltage"], None, 1)
    with pytest.raises(KeyError, match=r"could be bias\.voltage or dmm\.voltage"):
        data.assign({"dmm.voltage": data.voltage})["voltage"]


def test_searches_take_numbers_and_find_them(lab, run):
    other = labctl.run("iv.yaml", lab.bench, sim=True, parameters={"step": np.float32(2e-3), "sample": 7})
    with labctl.open_database() as store:
        for wanted, found in [(1e-3, run), ("1 mA", run), (np.float64(2e-3), other), ("2 mA", other)]:
            assert [each.id for each in store.runs(parameters={"step": wanted})] == [found.id]
        assert store.runs(parameters={"sample": "7A"}) == store.runs(since=np.datetime64("2200-01-01", "ns")) == []


def test_plot_gives_a_figure_of_the_data_and_export_a_file(lab, run):
    data = run.dataset("iv")
    figure = run.plot(xlim=data.current[[1, 3]], only="voltage")
    (axes,) = figure.axes
    np.testing.assert_allclose(axes.lines[0].get_ydata(), data.voltage)
    assert axes.get_xlim() == pytest.approx((2, 4))
    assert figure._repr_png_().startswith(b"\x89PNG")
    other = labctl.run("iv.yaml", lab.bench, sim=True, parameters={"sample": "B$8$"})
    run.plot("iv", overlay=other, title="Both").savefig("both.svg")
    assert ">B$8$ (simulated)<" in Path("both.svg").read_text(encoding="utf-8")
    (file,) = run.export("iv", "iv.csv", at={"current": [2e-3, 3e-3]})
    assert [line.split(",")[0] for line in file.read_text().splitlines()[1:]] == ["0.002", "0.003"]


def test_correct_discard_and_restore(lab, run):
    run.correct_sample("B8")
    run.discard("wrong wafer")
    assert (run.sample, run.former_samples, run.discarded) == ("B8", ("<b>A7",), True)
    with labctl.open_database() as store:
        assert (store.runs(), store.compact("small.db").left_out) == ([], [run.id])
        store.runs(discarded=True)[0].restore()
        assert store.run().sample == "B8"


def test_a_kernel_shows_a_bar_a_table_and_a_figure(lab):
    manager = pytest.importorskip("jupyter_client.manager")
    pytest.importorskip("ipykernel")
    lab.write("iv.yaml", SWEEP)
    kernel = manager.KernelManager()
    kernel.start_kernel(cwd=lab.folder)
    client = kernel.blocking_client()

    def outputs(code):
        messages = []
        assert client.execute_interactive(code, timeout=120, output_hook=messages.append)["content"]["status"] == "ok"
        return [message["content"] for message in messages if "data" in message["content"]]

    try:
        client.start_channels()
        client.wait_for_ready(120)
        outputs("import labctl")
        for number in (1, 2):  # each bar must come under its own cell
            shown = outputs("run = labctl.run('iv.yaml', 'bench.yaml', sim=True); run")
            bars = [each for each in shown if "<progress" in each["data"].get("text/html", "")]
            assert len(bars) > 1
            assert len({bar["transient"]["display_id"] for bar in bars}) == 1
            assert bars[-1]["data"]["text/plain"] == f"run {number} done"
            assert "<table>" in shown[-1]["data"]["text/html"]
        assert ["image/png" in each["data"] for each in outputs("run.plot()")] == [True]
    finally:
        client.stop_channels()
        kernel.shutdown_kernel(now=True)
