import io
import re
import zipfile

import numpy as np
import pytest
import skrf

from labctl.datasets import network
from labctl.db import Database
from labctl.engine.safety.liveness import as_it_stands
from labctl.views.access import Access
from labctl.views.web import create_app
from support.postgres import postgres_database, postgres_server
from support.store import GAP, at, start, sweep

TOKEN = "0123456789abcdef"


@pytest.fixture
def database(tmp_path):
    with Database(tmp_path / "lab.db", create=True) as database:
        yield database


def client(location, access=None):
    return create_app(str(location), as_it_stands, access).test_client()


def listed(web, query=""):
    return [int(run) for run in re.findall(r'name="run" value="(\d+)"', web.get(f"/?{query}").text)]


def curve(web, query="run=1&dataset=iv"):
    return web.get(f"/picture.json?{query}").json["panels"][0]["traces"][0]


def test_it_waits_for_a_database_and_makes_none(tmp_path):
    web = client(tmp_path / "later.db")
    assert "No runs yet" in web.get("/").text
    assert not list(tmp_path.iterdir())
    with Database(tmp_path / "later.db", create=True) as database:
        start(database)
    assert listed(web) == [1]
    assert "No data yet" in web.get("/runs/last").text


def test_runs_are_found_by_word_tag_parameter_status_and_date(database):
    start(database, name="dark", parameters={"bias": "4 mA"}).update(status="done")
    start(database, name="light", started=1.7e9).update(status="failed")
    start(database, details={"process": [2**22 + 1, 0.0]})
    database.tag(2, "good")
    web = client(database.path)
    wanted = {"": [3, 2, 1], "q=DARK": [1], "q=tag:good": [2], "q=bias%3D0.004A": [1], "since=2020-01-01": [2]}
    wanted |= {"status=crashed": [3], "status=running": [], "limit=2": [3, 2], "q=nothing": []}
    assert {query: listed(web, query) for query in wanted} == wanted
    assert "Show more" in web.get("/?limit=2").text
    assert "its process is gone" in web.get("/runs/3").text


def test_progress_a_waiting_prompt_and_the_queue_are_shown(database):
    writer = start(database)
    sweep(writer, range(4))
    writer.update(progress={"seconds_left": 7500.0, "planned": 10}, message="waiting for the operator: <move> it")
    database.queue.add({"name": "next <one>", "simulate": True, "seconds": 90.0})
    text = client(database.path).get("/").text
    wanted = ("4 of 10 points, 2 h 05 min left", "operator: &lt;move&gt; it", "next &lt;one&gt;", "1 min 30 s")
    assert [words for words in wanted if words not in text] == []


def test_a_plot_grows_and_looking_changes_nothing(database):
    writer, web = start(database), client(database.path)
    sweep(writer, range(3))
    assert curve(web)["y"] == [0, 2, 4]
    writer.add_point("iv", at(i=3), GAP, 0.0)
    sweep(writer, [4])
    assert curve(web)["y"] == [0, 2, 4, None, 8]
    database.close()
    before = database.path.read_bytes()
    paths = ("/", "/runs/1", "/overlay?run=1", "/runs/1/report.html", "/picture.svg?run=1&dataset=iv")
    assert {web.get(path).status_code for path in paths} == {200}
    assert database.path.read_bytes() == before


def test_a_large_run_is_previewed_and_says_so(database, monkeypatch):
    monkeypatch.setattr("labctl.views.web._PREVIEW_POINTS", 20)
    sweep(start(database), range(100))
    web = client(database.path)
    assert len(curve(web)["x"]) == 20
    assert "selection from 100 points" in web.get("/picture.json?run=1&dataset=iv").json["notes"][0]
    with web.get("/data.csv?run=1&dataset=iv") as download:
        assert len([line for line in download.text.splitlines() if line[0].isdigit()]) == 100


def test_a_sweep_of_networks_downloads_as_touchstone_files(database, tmp_path):
    s = np.random.default_rng(0).normal(size=(2, 5, 2, 2)) + 0.5j
    one = network(s[0], np.arange(1, 6) * 1e9)
    data = one.assign(s=(("bias", *one.s.dims), s)).assign_coords(bias=("bias", [1e-3, 2e-3], {"units": "A"}))
    start(database).add_dataset("a/b", data.assign_attrs(simulated=1), kind="derived")
    web = client(database.path)
    described = web.get("/picture.json?run=1&dataset=a/b").json
    assert (described["axes"], described["formats"][0]) == ({"bias": ["1 mA", "2 mA"]}, ["Touchstone", "s2p"])
    with web.get("/data.s2p?run=1&dataset=a/b") as download:
        assert len(zipfile.ZipFile(io.BytesIO(download.data)).namelist()) == 2
    with web.get("/data.s2p?run=1&dataset=a/b&at.bias=2+mA") as download:
        assert "run1-a_b-simulated.s2p" in download.headers["Content-Disposition"]
        (tmp_path / "got.s2p").write_bytes(download.data)
    assert skrf.io.Touchstone(str(tmp_path / "got.s2p")).get_sparameter_arrays()[1] == pytest.approx(s[1])


@pytest.mark.parametrize(
    ("path", "cause"),
    [
        ("/runs/9", "no run 9"),
        ("/overlay", "choose from 1 to"),
        ("/?since=soon", "not a date"),
        ("/picture.json?run=1&dataset=vi", "no dataset"),
        ("/picture.json?run=1&dataset=iv&at.i=5+V", "is a voltage"),
        ("/data.xyz?run=1&dataset=iv", "names no format"),
    ],
)
def test_a_bad_request_is_told_why(database, path, cause):
    sweep(start(database), range(3))
    response = client(database.path).get(path)
    assert (response.status_code, cause in response.text) == (400, True)


def test_only_reading_under_its_own_name_is_allowed(database):
    web = client(database.path)
    hosts = {"localhost:8750": 200, "127.0.0.1": 200, "[::1]:80": 200, "example.invalid": 403, "127.0.0.2": 403}
    hosts |= {"localhost.example.invalid": 403, "localhost:80@example.invalid": 403}
    assert {host: web.get("/", headers={"Host": host}).status_code for host in hosts} == hosts
    assert {web.open("/", method=method).status_code for method in ("POST", "PUT", "DELETE", "OPTIONS")} == {405}
    assert "default-src 'self'" in web.get("/").headers["Content-Security-Policy"]


def test_a_shared_page_needs_its_token(database):
    access = Access("127.0.0.2", TOKEN)
    web, home = client(database.path, access), "http://127.0.0.2:81"
    paths = ("/", "/?token=", "/?token=µ", "/runs/1", "/picture.json", "/data.csv", "/plotly.min.js")
    assert {web.get(home + path).status_code for path in paths} == {403}
    assert web.get(f"{home}/", headers={"Authorization": f"Bearer {TOKEN}"}).status_code == 200
    assert web.get(f"/?token={TOKEN}", headers={"Host": "example.invalid"}).status_code == 403
    assert web.get(access.url(81) + "&q=a").location == f"{home}/?q=a"
    assert web.get(f"{home}/").status_code == 200


def test_it_reads_a_postgresql_server(database):
    with start(database) as writer:
        sweep(writer, range(3))
        writer.update(status="done", ended=101.0)
    with postgres_server() as server, postgres_database(server) as url:
        web = client(url)
        assert "No runs yet" in web.get("/").text
        database.push(url)
        assert (listed(web), curve(web)["y"], web.get("/runs/1").status_code) == ([1], [0, 2, 4], 200)


def test_discarded_runs_have_a_filter_of_their_own(database):
    for _ in range(2):
        start(database, parameters={"sample": "A7"}).update(status="done")
    database.discard(2, "probe <lifted>")
    database.correct_sample(1, "B8", "liv")
    web = client(database.path)
    assert (listed(web), listed(web, "q=sample=B8"), listed(web, "status=discarded")) == ([1], [1], [2])
    assert "sample corrected from A7 to B8" in web.get("/runs/last").text
    assert "discarded: probe &lt;lifted&gt;" in web.get("/runs/2").text
