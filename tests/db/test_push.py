import shutil
from dataclasses import replace

import numpy as np
import pytest
import sqlalchemy as sa
import xarray as xr

from labctl.common.errors import InputError, LabctlError
from labctl.db import Database
from support.postgres import postgres_database, postgres_server
from support.store import GAP, at, start, sweep, tamper, trace


@pytest.fixture(scope="module")
def server():
    with postgres_server() as url:
        yield url


@pytest.fixture(params=["sqlite", "postgres"])
def target(request, tmp_path):
    if request.param == "sqlite":
        yield tmp_path / "shared.db"
    else:
        with postgres_database(request.getfixturevalue("server")) as url:
            yield url


def outcomes(database, target):
    return [pushed.outcome for pushed in database.push(target)]


def assert_same_run(source, run, target, copy):
    assert replace(source.run(run), id=copy, origin=run) == target.run(copy)
    assert [event[1:] for event in source.events(run)] == [event[1:] for event in target.events(copy)]
    for ours, theirs in zip(source.datasets(run), target.datasets(copy), strict=True):
        assert replace(ours, id=theirs.id, run=copy, inputs=theirs.inputs) == theirs
        assert [source.dataset(i).created for i in ours.inputs] == [target.dataset(i).created for i in theirs.inputs]
        for limit in (None, 2):
            assert source.load(ours.id, most_points=limit).identical(target.load(theirs.id, most_points=limit))


def test_runs_arrive_whole_and_stay_up_to_date(db, target, empty_database, tmp_path):
    with Database(shutil.copy(empty_database, tmp_path / "other.db")) as other_bench, start(other_bench) as earlier:
        sweep(earlier, [7])
        earlier.update(status="done")
        assert outcomes(other_bench, target) == ["copied"]

    first, second, _ = start(db, parameters={"bias": "4mA"}), start(db), start(db)
    sweep(first, range(4))
    first.add_decision([1], 1.0)
    first.add_point("s", at(i=0), GAP, 1.0)
    first.add_point("s", at(i=1), trace([np.nan, 1j], [1.0, 2.0]), 1.0)
    first.add_event("retry", "got \0", 1.0, {"v": np.inf})
    cal = second.add_dataset("cal", xr.Dataset({"x": 1j}), kind="derived", inputs=[1], stored_as="probes")
    first.add_dataset("fit", xr.Dataset({"x": 2.0}), kind="derived", inputs=[cal.id, 1])
    first.update(status="stopped")
    db.tag(1, "old")
    assert outcomes(db, target) == ["copied", "copied", "unfinished"]
    assert outcomes(db, target) == ["unchanged", "unchanged", "unfinished"]
    db.backup(tmp_path / "stale.db")

    sweep(first, range(4, 9))
    first.add_decision([2], 1.0)
    first.describe_dataset("iv", {"resumed": 1})
    first.add_event("retry", "got \0", 1.0, {"v": np.inf})
    first.add_dataset("fit", xr.Dataset({"x": 3.0}), kind="derived", inputs=[1])
    first.update(status="done")
    db.untag(1, "old")
    db.tag(1, "new")
    db.add_note(1, "resumed")
    assert outcomes(db, target) == ["updated", "unchanged", "unfinished"]

    with Database(tmp_path / "stale.db") as stale, Database(target) as shared:
        assert outcomes(stale, target)[0] == "unchanged"
        with stale.reopen_run(1) as parted:
            sweep(parted, range(20, 30))
            parted.add_event("resume", "elsewhere", 5.0)
        assert outcomes(stale, target)[0] == "refused"

        assert_same_run(db, 1, shared, 2)
        assert_same_run(db, 2, shared, 3)
        assert shared.verify() == []
        assert shared.find_stored("probes").run == 3
        assert shared.point_times(shared.find_dataset(2, "iv").id).size == 9
        shared.tag(2, "reviewed")
        assert outcomes(db, target)[0] == "unchanged"
        (found,) = shared.runs(tag=["reviewed", "new"], parameters={"bias": "4 mA"}, status="done", since=0.0)
        assert (found.points, shared.queue.entries()) == (11, [])
        assert outcomes(shared, tmp_path / "home.db") == ["copied"] * 3


def test_a_damaged_run_leaves_nothing_in_the_target(db, tmp_path):
    for _ in range(2):
        with start(db) as writer:
            sweep(writer, range(writer.id + 1))
            writer.update(status="done")
    tamper(db.path, "UPDATE points SET cell = '9' WHERE cell = '2'")
    assert outcomes(db, tmp_path / "shared.db") == ["copied", "refused"]
    with Database(tmp_path / "shared.db") as shared:
        assert len(shared.runs()) == 1
    with pytest.raises(InputError, match="itself"):
        db.push(db.path)


def test_a_server_takes_no_new_runs_and_shows_no_password(server):
    with (
        postgres_database(server) as url,
        Database(url, create=True) as shared,
        pytest.raises(InputError, match="local file"),
    ):
        start(shared)
    wrong = sa.make_url(url).set(password="s3cret").render_as_string(hide_password=False)
    for location in (wrong, f"{url}?password=s3cret"):
        with pytest.raises(LabctlError, match="postgresql://") as error:
            Database(location)
        assert "s3cret" not in str(error.value)


@pytest.mark.parametrize(
    "url", ["mysql://u:s3cret@127.0.0.1/x", "postgresql://u:a@s3cret@127.0.0.1/x", "postgresql://u:s3cret/x"]
)
def test_bad_urls_are_refused_before_connecting(url, monkeypatch):
    monkeypatch.delattr("sqlalchemy.create_engine")
    with pytest.raises(InputError, match="postgresql://") as error:
        Database(url)
    assert "s3cret" not in str(error.value)


def test_amendments_travel_and_junk_stays_behind(db, target):
    for _ in range(2):
        start(db, parameters={"sample": "A1"}).update(status="done")
    db.discard(2)
    assert outcomes(db, target) == ["copied", "discarded"]
    db.correct_sample(1, "B1", "liv")
    db.discard(1)
    assert outcomes(db, target) == ["updated", "discarded"]
    with Database(target) as shared:
        (run,) = shared.runs(discarded=True, sample="B1")
        assert (shared.runs(), run.former_samples) == ([], ("A1",))
        shared.restore(1)
        db.restore(2)
        assert outcomes(db, target) == ["unchanged", "copied"]
        assert [run.sample for run in shared.runs()] == ["A1", "B1"]
