"""What a sync client, or a person, does to a database that is in use. Each is given the file and an older copy."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from labctl.db import Database
from support.store import start, sweep

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="Windows renames and deletes no open file")


def elsewhere(program, *arguments):
    """In another process: closing a database's file in this one would drop its locks."""
    command = [sys.executable, "-c", f"import shutil, sqlite3, sys; {program}", *map(str, arguments)]
    subprocess.run(command, check=True)


def copy(source, target):
    """Into the target's own inode, if it exists."""
    elsewhere("shutil.copyfile(*sys.argv[1:])", source, target)
    return Path(target)


def sql(path, *statements):
    elsewhere("c = sqlite3.connect(sys.argv[1]); [c.executescript(s) for s in sys.argv[2:]]", path, *statements)


def replace(path, source):
    copy(source, f"{path}.download").replace(path)


def stranger(older):
    """Somebody else's database, larger than ours, whose run has the same number."""
    path = older.with_name("stranger.db")
    if not path.exists():
        with Database(shutil.copy(older, path)) as database:
            sweep(start(database, name="theirs"), range(3000), "theirs")
            database.queue.add("theirs")
    return path


def text(older):
    path = older.with_name("text.csv")
    path.write_text("frequency,power\n" * 20000)
    return path


def beside(path, suffix):
    return Path(f"{path}{suffix}")


def swap_folder(path, older):
    path.parent.rename(path.parent.with_name("moved"))
    path.parent.mkdir()
    copy(older, path)


def link_in_its_place(path, _):
    path.symlink_to(path.rename(path.with_name("renamed.db")))


BY_NAME = {
    "renamed": lambda path, _: path.rename(path.with_name("renamed.db")),
    "deleted": lambda path, _: path.unlink(),
    "renamed and linked": link_in_its_place,
    "replaced by older": replace,
    "replaced by stranger": lambda path, older: replace(path, stranger(older)),
    "replaced by text": lambda path, older: replace(path, text(older)),
    "log deleted": lambda path, _: beside(path, "-wal").unlink(),
    "log renamed": lambda path, _: beside(path, "-wal").rename(path.with_name("log")),
    "log replaced": lambda path, _: replace(beside(path, "-wal"), beside(path, "-wal")),
    "index deleted": lambda path, _: beside(path, "-shm").unlink(),
    "index renamed": lambda path, _: beside(path, "-shm").rename(path.with_name("index")),
    "index replaced": lambda path, _: replace(beside(path, "-shm"), beside(path, "-shm")),
    "folder renamed": lambda path, _: path.parent.rename(path.parent.with_name("moved")),
    "folder deleted": lambda path, _: shutil.rmtree(path.parent),
    "folder swapped": swap_folder,
}
IN_PLACE = {
    "overwritten by older": lambda path, older: copy(older, path),
    "overwritten by stranger": lambda path, older: copy(stranger(older), path),
    "overwritten by text": lambda path, older: copy(text(older), path),
    "emptied": lambda path, _: elsewhere("open(sys.argv[1], 'wb')", path),
}
WAYS = BY_NAME | IN_PLACE


def ways(*names):
    return [pytest.param(name, marks=[posix_only] if name in BY_NAME else []) for name in names or WAYS]
