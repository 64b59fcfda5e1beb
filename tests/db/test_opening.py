import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path, PurePosixPath, PureWindowsPath
from types import SimpleNamespace

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory

from labctl.common.errors import InputError
from labctl.db import Database, StoreError, migrations, schema
from labctl.db.disk import on_network_drive
from support.store import start, tamper


def test_the_migrations_build_the_schema(db):
    scripts = ScriptDirectory(Path(migrations.__file__).parent)
    assert tuple(script.revision for script in scripts.walk_revisions())[::-1] == schema.REVISIONS
    with sa.create_engine(f"sqlite:///{db.path}", poolclass=sa.NullPool).connect() as connection:
        context = MigrationContext.configure(connection, opts={"version_table": schema.VERSION_TABLE})
        assert compare_metadata(context, schema.metadata) == []


def test_two_processes_create_one_database(tmp_path):
    program = """
import sys, labctl.db
assert not {"alembic", "xarray"} & set(sys.modules)
import labctl.db.migrations
print(flush=True), input()
for number in range(5):
    labctl.db.Database(f"{number}.db", create=True).queue.add("x")
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    processes = [subprocess.Popen([sys.executable, "-c", program], cwd=tmp_path, **pipes) for _ in range(2)]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        process.stdin.write(b"\n")
        process.stdin.flush()
    for process in processes:
        process.communicate()
    assert [process.returncode for process in processes] == [0, 0]
    for number in range(5):
        with Database(tmp_path / f"{number}.db") as database:
            assert len(database.queue.entries()) == 2


def newer(path):
    tamper(path, "UPDATE labctl_version SET version_num = '9999'")


def newer_with_a_log_left(path):
    other = shutil.copy(path, path.with_name("other"))
    with closing(sqlite3.connect(other, isolation_level=None)) as connection:
        connection.execute("UPDATE labctl_version SET version_num = '9999'")
        shutil.copy(f"{other}-wal", f"{path}-wal")


def foreign(path):
    path.unlink()
    tamper(path, "CREATE TABLE runs (id)")


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (newer, "newer labctl"),
        (newer_with_a_log_left, "newer labctl"),
        (foreign, "not a labctl database"),
        (lambda path: path.write_text("frequency,power\n" * 50), "not a labctl database"),
        (lambda path: path.write_bytes(b"\n"), "not a labctl database"),
        (lambda path: path.write_bytes(path.read_bytes()[:6000]), "damaged"),
    ],
)
def test_what_is_not_ours_is_refused_untouched(empty_database, tmp_path, spoil, cause):
    path = shutil.copy(empty_database, tmp_path / "lab.db")
    spoil(path)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(InputError, match=cause):
        Database(path, create=True)
    assert {file: file.read_bytes() for file in tmp_path.iterdir() if file.suffix != ".db-shm"} == before


def test_missing_and_odd_locations(tmp_path):
    with pytest.raises(InputError, match="no database at"):
        Database(tmp_path / "lab.db")
    with pytest.raises(InputError, match="folder"):
        Database(tmp_path, create=True)
    assert not list(tmp_path.iterdir())
    path = tmp_path / "new µ" / "50% #1.db"
    Database(path, create=True).close()
    assert list(path.parent.iterdir()) == [path]
    with pytest.raises(StoreError):
        Database(path / "lab.db", create=True)


def test_read_only(db, writer):
    with Database(db.path, read_only=True) as reader:
        assert reader.run("last").id == writer.id
        with pytest.raises(StoreError, match="read-only"):
            reader.tag(1, "x")
        with pytest.raises(InputError, match="read-only"):
            start(reader)


def mount(monkeypatch, *mounts):
    table = [SimpleNamespace(mountpoint=point, fstype=system, opts=options) for point, system, options in mounts]
    monkeypatch.setattr("psutil.disk_partitions", lambda all: table)


@pytest.mark.parametrize(
    ("path", "remote"),
    [
        (PurePosixPath("/mnt/lab/a.db"), True),
        (PurePosixPath("/mnt/lab/ssd/a.db"), False),
        (PurePosixPath("/mnt/laboratory/a.db"), False),
        (PurePosixPath("/Volumes/lab/a.db"), True),
        (PureWindowsPath(r"\\server\share\a.db"), True),
        (PureWindowsPath(r"Z:\a.db"), True),
        (PureWindowsPath(r"\\?\C:\a.db"), False),
    ],
)
def test_network_drives(monkeypatch, path, remote):
    linux = [("/", "ext4", "rw"), ("/mnt/lab", "autofs", ""), ("/mnt/lab", "nfs4", ""), ("/mnt/lab/ssd", "xfs", "")]
    mount(monkeypatch, *linux, ("/Volumes/lab", "smbfs", ""), ("Z:\\", "NTFS", "rw,remote"))
    assert on_network_drive(path) is remote


def test_a_network_drive_gets_a_warning(db, monkeypatch):
    mount(monkeypatch, (str(db.path.parent), "cifs", ""))
    with Database(db.path) as database:
        assert "network drive" in database.warnings[0]
