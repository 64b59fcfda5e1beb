"""What a release stored opens, whole, in every later one; and what it left unfinished can still be finished."""

import json
import shutil
from pathlib import Path

import pytest
import xarray as xr
from releases.write_fixture import contents

from labctl.db import Database

RELEASES = sorted(Path(__file__).parent.glob("*.db"))


@pytest.fixture(params=RELEASES, ids=lambda file: file.stem)
def release(request, lab):
    shutil.copy(request.param, lab.db)
    return request.param


def test_there_is_a_release_to_open():
    assert RELEASES


def test_it_opens_whole(lab, release):
    with Database(lab.db) as database:
        assert database.verify() == []
        assert contents(database) == json.loads(release.with_suffix(".json").read_text(encoding="utf-8"))


def test_its_stopped_run_resumes_and_its_recipe_applies_again(lab, release):
    before = lab.load("rejection", run=1)["cmrr"]
    assert lab.record(2).status == "stopped"
    assert lab.cli("resume", "2").exit_code == lab.cli("reprocess", "1").exit_code == 0
    for run in (1, 2):
        xr.testing.assert_allclose(lab.load("rejection", run)["cmrr"], before, atol=1e-6)
