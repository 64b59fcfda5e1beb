"""Short, seeded versions of the benchmarks that the page on running overnight quotes."""

from benchmarks.faulty_links import survive
from benchmarks.soak import soak


def test_killed_runs_end_like_an_undisturbed_one(tmp_path):
    found = soak(tmp_path, kills=4, points=7)
    assert found.kills_with_source_on >= 1
    assert found.runs_equal == found.runs >= 1
    assert (found.points_lost_or_doubled, found.database_faults) == (0, 0)
    assert found.peak_current <= 6e-3
    assert found.slowest_switch_off < 60  # the script's own patience: it did go off


def test_faulty_links_store_no_wrong_value(tmp_path):
    found = survive(tmp_path, points=150)
    assert (found.status, found.points, found.wrong_values) == ("done", 150, 0)
    assert found.retries > 10
