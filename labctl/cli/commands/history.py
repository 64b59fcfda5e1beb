"""labctl runs and show"""

from __future__ import annotations

import dataclasses
from datetime import datetime
from typing import TYPE_CHECKING, Any

import click

from labctl.cli import base
from labctl.cli.base import cli

if TYPE_CHECKING:
    from labctl.db import Database, DatasetRecord


def _when(seconds: float) -> str:
    return datetime.fromtimestamp(seconds).strftime("%Y-%m-%d %H:%M")


@cli.command()
@click.option("--limit", default=50, show_default=True, help="The most to list.")
@base.db_option
@base.json_option
def runs(limit: int, db: str, as_json: bool) -> None:
    """List runs, newest first."""
    from labctl.db import Database
    from labctl.engine.liveness import as_it_stands

    with Database(db, read_only=True) as database:
        found = [as_it_stands(run, database) for run in database.runs(limit=limit)]
    if as_json:
        base.print_json(
            {"run": None, "status": "ok", "warnings": [], "runs": [dataclasses.asdict(run) for run in found]}
        )
        return
    click.echo(f"{'run':>5}  {'started':<16}  {'status':<8} {'points':>8}  name")
    for run in found:
        marks = " (simulated)" * run.simulated
        click.echo(f"{run.id:>5}  {_when(run.started)}  {run.status:<8} {run.points:>8}  {run.name}{marks}")


def _dataset(record: DatasetRecord, database: Database) -> dict[str, Any]:
    data = database.load(record.id)
    return dataclasses.asdict(record) | {"axes": dict(data.sizes), "variables": list(data.data_vars)}


@cli.command()
@click.argument("run", default="last")
@base.db_option
@base.json_option
def show(run: str, db: str, as_json: bool) -> None:
    """Show a run: its outcome, instruments, datasets and events."""
    from labctl.db import Database
    from labctl.engine.liveness import as_it_stands

    with Database(db, read_only=True) as database:
        record = as_it_stands(database.run(run), database)
        events = database.events(record.id)
        datasets = [_dataset(dataset, database) for dataset in database.datasets(record.id)]
    warnings = [event.message for event in events if event.kind == "warning"]
    if as_json:
        extra = {"warnings": warnings, "datasets": datasets, "events": [event._asdict() for event in events]}
        base.print_json({"run": record.id} | dataclasses.asdict(record) | extra)
        return
    click.echo(f"run {record.id}: {record.name}{' (simulated)' * record.simulated}: {record.status} {record.message}")
    for dataset in datasets:
        click.echo(f"  {dataset['name']}: {dataset['axes']} {dataset['variables']}")
    for event in events:
        click.echo(f"  {_when(event.time)} {event.kind}: {event.message}")
