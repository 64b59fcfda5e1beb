import os

import pytest
from hypothesis import settings

# Many small matrices gain nothing from BLAS threads, which only fight the other test workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _own_state(tmp_path_factory, monkeypatch):
    """No test sees the instrument locks, notices or database of whoever runs it."""
    monkeypatch.setenv("LABCTL_STATE", str(tmp_path_factory.getbasetemp() / "state"))
    for name in ("LABCTL_DB", "LABCTL_BENCH", "LABCTL_NOTIFY"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def lab(tmp_path, monkeypatch):
    from support.lab import Lab

    monkeypatch.setenv("LABCTL_STATE", str(tmp_path / "state"))
    monkeypatch.chdir(tmp_path)
    return Lab(tmp_path)


@pytest.fixture
def disk_fills(monkeypatch):
    """Makes the store refuse, once, the point after a given number."""
    from labctl.db import RunWriter, StoreError

    add_point, room = RunWriter.add_point, [-1]

    def add_while_there_is_room(*arguments):
        room[0] -= 1
        if room[0] == -1:
            raise StoreError("the disk is full")
        add_point(*arguments)

    monkeypatch.setattr(RunWriter, "add_point", add_while_there_is_room)
    return lambda after: room.__setitem__(0, after)
