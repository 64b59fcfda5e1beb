"""Which runs took data from which."""

from collections import defaultdict

import sqlalchemy as sa

from labctl.db.backend import Backend
from labctl.db.schema import datasets, runs


def sources_by_run(backend: Backend) -> dict[int, set[int]]:
    """The other runs that each has derived data from, or will read when it is resumed or processed again."""
    rows = backend.rows(sa.select(datasets.c.id, datasets.c.uuid, datasets.c.run, datasets.c.inputs))
    run_of = {key: row.run for row in rows for key in (row.id, row.uuid)}
    inputs: dict[int, list[int | str]] = defaultdict(list)
    for row in rows:
        inputs[row.run] += row.inputs
    # The ids that a pushed run has pinned are those of another database.
    for run in backend.rows(sa.select(runs.c.id, runs.c.details).where(runs.c.origin.is_(None))):
        inputs[run.id] += run.details.get("pinned", {}).values()
    return {run: {run_of[key] for key in keys if key in run_of} - {run} for run, keys in inputs.items()}


def with_their_sources(backend: Backend, chosen: set[int]) -> set[int]:
    """Lineage must hold in a copy, so a run that others took data from goes with them, whatever its state."""
    sources = sources_by_run(backend)
    while needed := {source for run in chosen for source in sources.get(run, ())} - chosen:
        chosen = chosen | needed
    return chosen
