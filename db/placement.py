"""Notices when a database's files are renamed, deleted, replaced or overwritten while it is open for writing.

SQLite holds its three files by descriptor, but pairs them by name. So once a name leads elsewhere, a new connection
joins our log to another file, and the last connection to close folds the log into whatever its file now holds.
The files are read only through SQLite here: closing a descriptor of our own would drop this process's POSIX locks.
"""

import contextlib
import sqlite3
import threading
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from labctl.db.census import Census, has_rows, number, run_uuids, table_names
from labctl.db.disk import ALONE, connect
from labctl.db.errors import Displaced, sqlite_code
from labctl.db.spare import Spares

_MOST_COUNTED = 10_000  # points; more than a log holds, unless a reader keeps it from being folded


class _Sighting(NamedTuple):
    identity: tuple[int, int]
    size: int
    times: tuple[int, int]


def _sight(path: Path) -> _Sighting | None:
    try:
        found = path.lstat()  # a link put in the file's place would lead SQLite to another log
    except (FileNotFoundError, NotADirectoryError):
        return None
    return _Sighting((found.st_dev, found.st_ino), found.st_size, (found.st_mtime_ns, found.st_ctime_ns))


def _makes_no_sense(error: sqlite3.Error) -> bool:
    """As opposed to a lock or a failing disk, which say nothing about what a file holds."""
    short = getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_IOERR_SHORT_READ
    return short or sqlite_code(error) in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


class _Alone(NamedTuple):
    """What a file holds without its log."""

    tables: set[str]
    runs: set[str]
    texts: int


def _read_alone(path: Path) -> _Alone | None:
    """None if there is no telling: a file into which a log is half folded reads as damaged."""
    try:
        with contextlib.closing(connect(path, ALONE)) as file:
            if "runs" not in (tables := table_names(file)):
                return _Alone(tables, set(), 0)
            return _Alone(tables, run_uuids(file), number(file, "SELECT max(id) FROM files"))
    except sqlite3.Error as error:
        foreign = sqlite_code(error) in (sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
        return _Alone({"something else"}, set(), 0) if foreign else None


class Placement:
    def __init__(self, path: Path, name: str, spares: Spares) -> None:
        self.path = path
        self.fault = ""
        """Once set, it stays."""
        self.overwritten = False
        self.log_set_aside: Path | None = None
        self._name, self._spares = name, spares
        self._log, self._index = Path(f"{path}-wal"), Path(f"{path}-shm")
        self._lock = threading.RLock()
        self._released = False
        self._counted_from: dict[int, int] = {}
        # It keeps hold of the files wherever they go. While it is open no other connection is the last to close,
        # and being read-only it neither folds nor deletes anything when it closes itself.
        self._anchor = connect(path, "mode=ro")
        try:
            self._seen, self._alone = _sight(path), _read_alone(path)
            self.census = Census.of(self._anchor)
            self._identities = {
                file: seen.identity for file in (path, self._log, self._index) if (seen := _sight(file))
            }
        except BaseException:
            self._anchor.close()
            raise

    @contextlib.contextmanager
    def anchor(self) -> Iterator[sqlite3.Connection]:
        """The database as this process has it: our file with our log, whatever their names now."""
        with self._lock:
            yield self._anchor

    def check(self, *, points: bool = False, contents: bool = False) -> None:
        """Looks at the three names, and inside only if the file has changed.

        `points` counts the newest points too; `contents` looks inside in any case.
        """
        with self._lock:
            if not self.fault:
                with contextlib.suppress(OSError):  # being unable to look, as after a chmod, is not being displaced
                    self._find_fault(points, contents)
                if self.fault:
                    self._withdraw_log()  # at once, before anybody opens the other file
            if self.fault:
                raise Displaced(f"{self._name} {self.fault}")

    def _find_fault(self, points: bool, contents: bool) -> None:
        now = _sight(self.path)
        if not now:
            self.fault = "was renamed, moved or deleted while in use"
            if not self.path.parent.is_dir():
                self.fault = "lost its folder while in use: that was renamed, moved or deleted"
        elif now.identity != self._identities.get(self.path):
            self.fault = "was replaced by another file while in use"
        elif lost := next((file for file in self._identities if not self.is_ours(file)), None):
            self.fault = f"lost {lost.name} while in use: that was renamed, deleted or replaced"
        elif not self._holds_what_it_did(now, points, contents):
            self.fault = "was overwritten while in use" if self.overwritten else "lost data from its log while in use"

    def is_ours(self, file: Path) -> bool:
        return (now := _sight(file)) is not None and now.identity == self._identities.get(file)

    def _holds_what_it_did(self, now: _Sighting, points: bool, contents: bool) -> bool:
        """A file also changes when any process folds the log into it, or touches it. Neither takes anything away."""
        changed = now != self._seen
        if not (changed or points or contents):
            return True
        try:
            self._anchor.execute("PRAGMA shrink_memory")  # its cache would hide the change
            sound = self._has_newest_points() and (not (changed or contents) or self._take_census(now))
        except sqlite3.Error as error:
            if not _makes_no_sense(error):
                return True
            sound = False
        self.overwritten = not sound and (changed or _sight(self.path) != now)
        return sound

    def _has_newest_points(self) -> bool:
        """Those since the file last grew, which the file alone cannot vouch for."""
        for spare in self._spares:
            last = spare.last_point
            first = max(self._counted_from.get(spare.run, spare.first_point), last - _MOST_COUNTED)
            if not has_rows(self._anchor, "points", first, last):
                return False
        return True

    def _take_census(self, now: _Sighting) -> bool:
        size = self._seen.size if self._seen else 0
        needed = number(self._anchor, "PRAGMA page_count") * number(self._anchor, "PRAGMA page_size")
        if now.size < size <= needed:  # only a VACUUM shrinks the file, and then less is needed
            return False
        census = Census.of(self._anchor)
        if not census.covers(self.census, self._spares):
            return False
        alone = _read_alone(self.path)
        if self._is_another(alone) and self._is_another(alone := _read_alone(self.path)):  # a page may be half written
            return False
        if now.size > size:
            self._counted_from = {spare.run: max(spare.first_point, spare.last_point) for spare in self._spares}
        self.census, self._seen, self._alone = census, now, alone or self._alone
        return True

    def _is_another(self, alone: _Alone | None) -> bool:
        """Our log may hide from the anchor that the file under it is an older copy, or a stranger."""
        before = self._alone
        # Half a fold can make one table seem shorter, but hardly two.
        older = alone and before and len(alone.runs) < len(before.runs) and alone.texts < before.texts
        return bool(older) or self._is_strange(alone)

    def holds_a_stranger(self) -> bool:
        """Whether the file by itself has something that our database has not."""
        return self._is_strange(_read_alone(self.path))

    def _is_strange(self, alone: _Alone | None) -> bool:
        if not alone:
            return False
        tables, runs, _ = alone
        known = self.census.runs_with(self._spares)
        try:
            if runs - known and known <= (present := run_uuids(self._anchor)):  # another process may have added one
                known = present
            return bool(runs - known or tables - table_names(self._anchor))
        except sqlite3.Error:
            return bool(runs - known or (tables and "runs" not in tables))

    def _withdraw_log(self) -> None:
        """SQLite would apply our log to whichever file is opened under the old name, and so damage it."""
        with contextlib.suppress(OSError):
            now = _sight(self.path)
            in_place = now and self.is_ours(self.path)
            if now and in_place and not self.overwritten:
                self._holds_what_it_did(now, points=False, contents=False)
            if self.is_ours(self._log) and (self.overwritten or not in_place):
                aside = self.path.with_name(f"{self._log.name}.displaced-{uuid.uuid4().hex[:8]}")
                self.log_set_aside = self._log.rename(aside)
            if self.is_ours(self._index) and not self.is_ours(self._log):
                self._index.unlink()  # it holds no data, and describes a log that is not there

    def may_fold(self) -> bool:
        """Whether only the log's name is gone, so that folding the log makes the file whole and harms nothing."""
        with self._lock, contextlib.suppress(OSError):
            return _sight(self.path) == self._seen and not _sight(self._log) and not self.overwritten
        return False

    def release(self) -> None:
        """If there is a fault, close every other connection first."""
        with self._lock:
            if self._released:
                return
            self._released = True
            if self.fault:
                self._withdraw_log()  # the file may have been changed again since
            self._anchor.close()
            if self.overwritten:  # Windows renames no file that is open
                self._withdraw_log()
