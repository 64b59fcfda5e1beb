"""labctl export"""

from pathlib import Path

import click

from labctl.cli import base
from labctl.cli.base import cli


@cli.command()
@click.argument("run")
@click.argument("dataset")
@click.option("-o", "--output", required=True, type=click.Path(path_type=Path), help="The file to write.")
@base.at_option
@base.db_option
def export(run: str, dataset: str, output: Path, at: dict[str, str], db: str) -> None:
    """Write a dataset to a file, in the format of its extension.

    Touchstone (.sNp, .ts; a file for each sweep point), MDIF (.mdf), CSV (.csv), netCDF (.nc) or MATLAB (.mat).
    """
    from labctl.datasets import select
    from labctl.db import Database
    from labctl.formats import write_file

    with Database(db, read_only=True) as database:
        data = database.load(database.find_dataset(run, dataset).id)
    for written in write_file(select(data, at), output, overwrite=True, warn=base.warn):
        click.echo(written)
