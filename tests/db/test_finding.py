import pytest
import xarray as xr

from labctl.common.errors import InputError
from labctl.db import StoreError
from support.store import start


def test_a_run_keeps_what_it_was_given(db, writer):
    writer.update(status="failed", message="got \0\udcff", ended=7.0, progress={"left": float("inf")})
    writer.add_event("start", "go", 1.0)
    writer.add_event("retry", "again", 2.0, {"n": 1})
    run = db.run("last")
    assert (run.files, run.simulated, run.status, run.ended) == ({"liv.yaml": "name: 4 µA\r\n"}, True, "failed", 7.0)
    assert (run.message, run.progress) == (r"got \x00\udcff", {"left": float("inf")})
    assert [event[1:] for event in db.events(1, after=db.events(1)[0].id)] == [(2.0, "retry", "again", {"n": 1})]
    for change in ({"status": "fine"}, {"simulated": False}):
        with pytest.raises(StoreError):
            writer.update(**change)


def test_unknown_runs(db):
    with pytest.raises(InputError, match="no runs yet"):
        db.run("last")
    assert db.runs() == []
    start(db)
    for run in (0, 2, 10**30, -1, "latest", "1.0"):
        with pytest.raises(InputError, match=r"last run is 1|number or 'last'"):
            db.run(run)


def test_search(db):
    start(db, parameters={"sample": "W3-17", "bias": "4mA", "rf": True}, started=10.0).update(status="done")
    start(db, parameters={"sample": "W3-18", "bias": ["0.004 A", "5 mA"]}, started=20.0, name="Cmrr")
    start(db, parameters={"bias": "4 mV", "ports": 4}, started=30.0)
    db.tag(1, "Golden", "old")
    db.tag(2, "golden", "old")
    db.untag(1, "old")
    db.add_note(3, "Probe 100% lifted")
    assert (db.run(1).tags, db.run(3).notes[0].text) == (("Golden",), "Probe 100% lifted")
    for filters, expected in [
        ({}, [3, 2, 1]),
        ({"limit": 2}, [3, 2]),
        ({"tag": "golden"}, [2, 1]),
        ({"tag": ["golden", "old"]}, [2]),
        ({"sample": "w3-17", "limit": 1}, [1]),
        ({"text": "lifted probe"}, [3]),
        ({"text": "%"}, [3]),
        ({"text": "cmrr"}, [2]),
        ({"since": 20.0, "until": 30.0}, [2]),
        ({"status": "done"}, [1]),
        ({"parameters": {"bias": "4 mA"}}, [2, 1]),
        ({"parameters": {"bias": "4000 µA", "rf": "on"}}, [1]),
        ({"parameters": {"ports": "4.0"}}, [3]),
    ]:
        assert [run.id for run in db.runs(**filters)] == expected, filters
    with pytest.raises(InputError, match="did you mean 'failed'"):
        db.runs(status="faild")
    with pytest.raises(InputError, match="no tag 'old'"):
        db.untag(1, "old")


def test_revisions_lineage_and_stored_names(db, writer):
    first = writer.add_dataset("cal", xr.Dataset(), kind="raw", stored_as="probes")
    second = writer.add_dataset("cal", xr.Dataset(), kind="derived", inputs=[first.id], stored_as="probes")
    assert (second.revision, second.inputs) == (2, (first.id,))
    assert db.find_dataset(1, "cal") == db.find_stored("probes") == db.dataset(second.id) == second
    assert (db.find_dataset(1, "cal@1"), db.stored_datasets()) == (first, [second])
    with pytest.raises(InputError, match="did you mean 'cal'"):
        db.find_dataset(1, "call")
    with pytest.raises(InputError, match="did you mean 'probes'"):
        db.find_stored("probe")
    with pytest.raises(InputError, match="no dataset 9"):
        db.load(9)
    with pytest.raises(StoreError, match="input 9"):
        writer.add_dataset("x", xr.Dataset(), kind="derived", inputs=[9])
