"""Whether a run that calls itself running still is."""

import platform
from dataclasses import replace
from typing import TypeVar

from labctl.db import Database, RunRecord, RunSummary
from labctl.db.records import UNFINISHED
from labctl.engine.safety.processes import Process

Summary = TypeVar("Summary", bound=RunSummary)


def is_active(record: RunRecord) -> bool:
    """Whether a process is at work on it. A run of another computer is taken at its word."""
    if record.status not in UNFINISHED:
        return False
    process = record.details.get("process")
    return record.host != platform.node() or not process or Process(*process).find() is not None


def as_it_stands(run: Summary, database: Database) -> Summary:
    """After a power cut nobody was left to write that the run had crashed."""
    if run.status in UNFINISHED and not is_active(database.run(run.id)):
        return replace(run, status="crashed", message="its process is gone", progress={})
    return run
