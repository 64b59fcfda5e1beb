from pathlib import Path

import pytest

from labctl.db import Database
from labctl.db.synced import sync_client


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setattr(Path, "home", lambda: tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    ("folder", "client"),
    [
        ("Dropbox (Optics)/data", "Dropbox"),
        ("OneDrive - University/data", "OneDrive"),
        ("Library/CloudStorage/GoogleDrive-me@example.org/My Drive", "Google Drive"),
        ("Library/Mobile Documents/com~apple~CloudDocs", "iCloud"),
        ("Nextcloud", "Nextcloud"),
        ("Box/data", "Box"),
        ("Seafile/library", "Seafile"),
        ("fixtures/Box", None),
        ("Dropbox-export", None),
        ("Library/data", None),
        ("", None),
    ],
)
def test_by_name(home, folder, client):
    assert sync_client(home / folder / "lab.db") == client


@pytest.mark.parametrize(
    ("marker", "client"),
    [
        (".dropbox", "Dropbox"),
        (".dropbox/", None),
        (".stfolder/", "Syncthing"),
        (".sync_3fa2b1c4d5e6.db", "Nextcloud or ownCloud"),
        (".tmp.drivedownload/", "Google Drive"),
        (".sync_notes.db", None),
    ],
)
def test_by_marker(home, marker, client):
    (home / "shared").mkdir()
    (Path.mkdir if marker.endswith("/") else Path.touch)(home / "shared" / marker)
    assert sync_client(home / "shared" / "data" / "lab.db") == client
    assert sync_client(home / "private" / "lab.db") is None


def test_only_a_writer_is_warned(db, tmp_path, monkeypatch):
    assert db.warnings == []
    monkeypatch.setenv("OneDriveCommercial", str(tmp_path))
    with Database(db.path) as writing, Database(db.path, read_only=True) as reading:
        assert "a folder that OneDrive syncs" in writing.warnings[0]
        assert reading.warnings == []
