"""labctl export"""

from pathlib import Path

import click

from labctl.cli import base
from labctl.cli.base import cli
from labctl.common.writing import write_files


@cli.command()
@base.run_argument
@base.dataset_argument
@click.option("-o", "--output", required=True, type=click.Path(path_type=Path), help="The file to write.")
@base.at_option
@base.overwrite_option
@base.db_option
def export(run: str, dataset: str, output: Path, at: dict[str, str], overwrite: bool, db: str) -> None:
    """Write a dataset to a file, in the format of its extension.

    Touchstone (.sNp, .ts; a file for each sweep point), MDIF (.mdf), CSV (.csv), netCDF (.nc), MATLAB (.mat) or,
    for a fit, SPICE (.cir). The dataset 'expect' with .xml gives the run's verdicts as JUnit XML.
    """
    from labctl.datasets import select
    from labctl.db import Database
    from labctl.formats import write_file
    from labctl.formats.junit import junit_text

    with Database(db, read_only=True) as database:
        if (dataset, output.suffix.lower()) == ("expect", ".xml"):
            record = database.run(run)
            text = junit_text(record.name, record.status, record.message, record.expectations, record.simulated)
            base.echo(*write_files([(output, text)], overwrite=overwrite))
            return
        data = database.load(database.find_dataset(run, dataset).id)
    for warning in data.attrs.get("warnings", []):
        base.warn(warning)
    for written in write_file(select(data, at), output, overwrite=overwrite, warn=base.warn):
        base.echo(written)
