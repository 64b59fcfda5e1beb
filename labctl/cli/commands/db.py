"""labctl db"""

import click

from labctl.cli import base
from labctl.cli.base import cli
from labctl.common.errors import LabctlError
from labctl.common.text import with_detail


@cli.group("db")
def upkeep() -> None:
    """Verify, back up, compact and share the database. All work during a run."""


@upkeep.command()
@base.db_option
def verify(db: str) -> None:
    """Check the structure and every checksum."""
    from labctl.db import Database

    with Database(db, read_only=True) as database:
        if faults := database.verify():
            raise LabctlError("\n".join([f"{database.name} is damaged:", *faults]))
        base.echo(f"{database.name}: ok")


@upkeep.command()
@click.argument("target", type=click.Path(dir_okay=False))
@base.overwrite_option
@base.db_option
def backup(target: str, overwrite: bool, db: str) -> None:
    """Write a consistent copy to a file."""
    from labctl.db import Database

    with Database(db, read_only=True) as database:
        database.backup(target, overwrite=overwrite)
    base.echo(target)


@upkeep.command()
@click.argument("target", type=click.Path(dir_okay=False))
@base.overwrite_option
@base.db_option
def compact(target: str, overwrite: bool, db: str) -> None:
    """Write a verified copy without the discarded runs. The others keep their numbers."""
    from labctl.db import Database

    with Database(db, read_only=True) as database:
        left_out, needed = database.compact(target, overwrite=overwrite)
    for run in needed:
        base.warn(f"run {run} is in the copy, still discarded, since other runs took data from it")
    base.echo(f"{target}: left out run {', '.join(map(str, left_out))}" if left_out else f"{target}: no run left out")


@upkeep.command()
@click.argument("target")
@base.db_option
def push(target: str, db: str) -> None:
    """Copy finished runs to another file, or to postgresql://..."""
    from labctl.db import Database

    with Database(db, read_only=True) as database:
        pushed = database.push(target)
        for warning in database.warnings:
            base.warn(warning)
    for run in pushed:
        there = f", run {run.target_run} there" if run.target_run else ""
        base.echo(with_detail(f"run {run.run}: {run.outcome}{there}", run.message))
    if refused := [str(run.run) for run in pushed if run.outcome == "refused"]:
        raise LabctlError(f"not copied: run {', '.join(refused)}")
