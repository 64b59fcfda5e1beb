"""Corrected samples, discarded runs and compacted copies, in the store."""

import shutil
import sqlite3
from contextlib import closing

import pytest
import xarray as xr

from labctl.common.errors import InputError
from labctl.db import Database, StoreError
from support.store import start, sweep, tamper


@pytest.fixture
def night(db):
    """Four finished runs. The first two store a calibration, and the third takes data from the second."""
    for number in range(1, 5):
        with start(db, parameters={"sample": f"A{number}"}) as writer:
            sweep(writer, range(200 * number))
            writer.add_decision([number], 1.0)
            writer.add_event("note", "went well", 1.0)
            inputs = [db.find_stored("probes").id] if number == 3 else []
            stored_as = "probes" if number < 3 else None
            writer.add_dataset("cal", xr.Dataset({"x": number}), kind="derived", inputs=inputs, stored_as=stored_as)
            writer.update(status="done")
        db.tag(number, "night")
    return db


def numbers(database, **filters):
    return [run.id for run in database.runs(**filters)]


def test_a_corrected_sample_is_found_by_its_new_name_and_keeps_the_old(night):
    night.correct_sample(1, "B7", "liv")
    night.correct_sample(1, "1.10", "liv")
    run = night.run(1)
    assert (run.sample, run.parameters, run.former_samples) == ("1.10", {"sample": "1.10"}, ("A1", "B7"))
    assert numbers(night, sample="1.10") == numbers(night, text="1.10") == [1]
    assert numbers(night, parameters={"sample": "1.10"}) == [1]
    assert (
        numbers(night, sample="A1") == numbers(night, text="B7") == numbers(night, parameters={"sample": "1.1"}) == []
    )
    with closing(sqlite3.connect(night.path)) as connection:
        assert connection.execute("SELECT parameters FROM runs WHERE id = 1").fetchone() == ('{"sample":"A1"}',)


def test_a_discarded_run_is_passed_over_until_it_is_restored(night):
    night.discard(4, "probe lifted")
    night.discard(2)
    assert (numbers(night), numbers(night, limit=1), numbers(night, sample="A4")) == ([3, 1], [3], [])
    assert (numbers(night, discarded=True), numbers(night, discarded=None)) == ([4, 2], [4, 3, 2, 1])
    assert (night.run("last").id, night.find_stored("probes").run, night.dependents(2)) == (3, 1, [3])
    assert night.load(night.find_dataset(4, "iv").id)["v"].size == 800
    night.discard(1)
    night.discard(3)
    with pytest.raises(InputError, match="stored by run 2, which is discarded"):
        night.find_stored("probes")
    with pytest.raises(InputError, match=r"every run .* is discarded"):
        night.run("last")
    night.restore(4)
    assert [each.text for each in night.run("last").amendments] == ["discarded: probe lifted", "restored"]


def test_a_compacted_copy_lacks_the_discarded_and_keeps_the_rest_as_it_was(night, tmp_path):
    for run in (1, 2, 4):
        night.discard(run)
    for run in (3, 4):
        night.queue.update(night.queue.add({}).id, run=run)
    assert night.compact(tmp_path / "small.db") == ([1, 4], [2])
    assert sorted(path.name for path in tmp_path.glob("small*")) == ["small.db"]
    with Database(tmp_path / "small.db") as copy:
        assert (copy.verify(), numbers(copy), numbers(copy, discarded=True)) == ([], [3], [2])
        for run in (2, 3):
            assert (copy.run(run), copy.events(run)) == (night.run(run), night.events(run))
            assert copy.datasets(run) == night.datasets(run)
            assert all(copy.load(each.id).identical(night.load(each.id)) for each in copy.datasets(run))
        assert [entry.run for entry in copy.queue.entries()] == [3]
        assert (start(copy).id, copy.queue.add({}).id) == (5, 3)
    with closing(sqlite3.connect(tmp_path / "small.db")) as connection:
        assert connection.execute("SELECT count(*) FROM points").fetchone() == (400 + 600,)
        with pytest.raises(sqlite3.IntegrityError, match="never changes"):
            connection.execute("DELETE FROM points")


def test_a_copy_keeps_what_an_unfinished_run_has_yet_to_read(night, tmp_path):
    start(night, details={"pinned": {"stored probes": night.find_dataset(1, "cal").id}})
    night.discard(1)
    assert night.compact(tmp_path / "small.db") == ([], [1])


def test_compacting_replaces_nothing_and_passes_on_no_damage(night, tmp_path):
    with pytest.raises(InputError, match="itself"):
        night.compact(night.path, overwrite=True)
    (tmp_path / "taken.db").write_text("mine")
    with pytest.raises(InputError, match="exists already"):
        night.compact(tmp_path / "taken.db")
    tamper(night.path, "UPDATE points SET cell = '9' WHERE cell = '799'")
    with pytest.raises(StoreError, match="run 4: wrong checksum"):
        night.compact(tmp_path / "small.db")
    assert not list(tmp_path.glob("small*"))
    night.discard(4)
    assert night.compact(tmp_path / "small.db").left_out == [4]


def test_the_gaps_of_a_compacted_copy_are_no_loss_to_a_salvage(night, tmp_path):
    night.discard(1)
    night.compact(tmp_path / "small.db")
    shutil.copy(tmp_path / "small.db", tmp_path / "older.db")
    with Database(tmp_path / "small.db") as copy:
        sweep(start(copy), range(5))
        for suffix in ("-wal", "-shm"):
            size = (tmp_path / f"small.db{suffix}").stat().st_size
            with (tmp_path / f"small.db{suffix}").open("r+b") as file:
                file.write(bytes(size))
        copy.salvage()
        assert (copy.salvaged.copied, copy.salvaged.losses, copy.run(5).points) == (False, [], 5)
