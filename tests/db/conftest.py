import shutil

import pytest

from labctl.db import Database
from support.store import start


@pytest.fixture(scope="session")
def empty_database(tmp_path_factory):
    path = tmp_path_factory.mktemp("store") / "empty.db"
    Database(path, create=True).close()
    return path


@pytest.fixture
def db(empty_database, tmp_path):
    with Database(shutil.copy(empty_database, tmp_path / "lab.db")) as database:
        yield database


@pytest.fixture
def writer(db):
    return start(db)
