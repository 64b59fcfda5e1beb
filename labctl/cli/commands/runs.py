"""labctl runs, tag and note"""

import dataclasses
from datetime import datetime, timedelta
from typing import Any

import click

from labctl.cli import base
from labctl.cli.base import cli
from labctl.common.text import one_line

_DATE = click.DateTime(["%Y-%m-%d", "%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M"])


@cli.command()
@click.argument("words", nargs=-1)
@click.option("--tag", multiple=True, help="With this tag.")
@click.option("--sample", help="Whose parameter 'sample' is this.")
@click.option(
    "--param", "parameters", multiple=True, metavar="NAME=VALUE", callback=base.assignments, help="With this parameter."
)
@click.option("--status", multiple=True, help="Such as done, missed, failed, stopped or crashed.")
@click.option("--since", type=_DATE, metavar="DATE", help="Started on or after 2030-01-31, or '2030-01-31 18:00'.")
@click.option("--until", type=_DATE, metavar="DATE", help="Started on that day or before.")
@click.option("--discarded", is_flag=True, help="List the discarded runs, which are otherwise left out.")
@click.option("--limit", default=50, show_default=True, type=click.IntRange(0), help="The most to list; 0 for all.")
@base.db_option
@base.json_option
def runs(
    words: tuple[str, ...],
    since: datetime | None,
    until: datetime | None,
    limit: int,
    db: str,
    as_json: bool,
    **filters: Any,
) -> None:
    """List runs, newest first. WORDS search names, notes and tags."""
    from labctl.db import Database
    from labctl.engine.safety.liveness import as_it_stands

    if until and not (until.hour or until.minute):
        until += timedelta(days=1)
    filters |= {"since": since and since.timestamp(), "until": until and until.timestamp(), "text": " ".join(words)}
    with Database(db, read_only=True) as database:
        found = [as_it_stands(run, database) for run in database.runs(limit=limit + 1 if limit else None, **filters)]
    warnings = [f"these are the newest {limit}; --limit 0 lists all"] if 0 < limit < len(found) else []
    found = found[: limit or None]
    if as_json:
        listed = [dataclasses.asdict(run) for run in found]
        base.print_json({"run": None, "status": "ok", "warnings": warnings, "runs": listed})
        return
    lines = [f"{'run':>5}  {'started':<16}  {'status':<8} {'points':>8}  name"]
    for run in found:
        marks = [f"sample {run.parameters['sample']}"] if run.parameters.get("sample") else []
        if run.simulated:
            marks.append("simulated")
        if run.discarded:
            marks.append("discarded")
        marks += [f"#{tag}" for tag in run.tags]
        name = f"{run.name} ({', '.join(marks)})" if marks else run.name
        started = datetime.fromtimestamp(run.started)
        lines.append(f"{run.id:>5}  {started:%Y-%m-%d %H:%M}  {run.status:<8} {run.points:>8}  {one_line(name)}")
    base.echo("\n".join(lines + warnings))


@cli.command()
@base.run_argument
@click.argument("tags", nargs=-1, required=True)
@click.option("--remove", is_flag=True, help="Take the tags off.")
@base.db_option
def tag(run: str, tags: tuple[str, ...], remove: bool, db: str) -> None:
    """Tag a run, to find it again."""
    from labctl.db import Database

    with Database(db) as database:
        change = database.untag if remove else database.tag
        change(run, *tags)
        record = database.run(run)
    base.echo(f"run {record.id}: {' '.join(f'#{tag}' for tag in record.tags) or 'no tags'}")


@cli.command()
@base.run_argument
@click.argument("text", nargs=-1, required=True)
@base.db_option
def note(run: str, text: tuple[str, ...], db: str) -> None:
    """Add a note to a run."""
    from labctl.db import Database

    with Database(db) as database:
        database.add_note(run, " ".join(text))
        base.echo(f"run {database.run(run).id}: noted")
