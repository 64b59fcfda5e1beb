"""labctl export"""

from pathlib import Path

import click

from labctl.cli import base
from labctl.cli.base import cli
from labctl.common.errors import InputError
from labctl.common.writing import write_files


@cli.command()
@base.run_argument
@base.dataset_argument
@click.option("-o", "--output", required=True, type=click.Path(path_type=Path), help="The file to write.")
@click.option(
    "--wide", is_flag=True, help="In CSV or Excel: a row a frequency, with dB and degrees for each parameter."
)
@base.at_option
@click.option("--times", is_flag=True, help="Add `timestamp`: when each point was taken, in Unix seconds.")
@base.overwrite_option
@base.db_option
def export(
    run: str, dataset: str, output: Path, wide: bool, at: dict[str, str], times: bool, overwrite: bool, db: str
) -> None:
    """Write a dataset to a file, in the format of its extension.

    Touchstone (.sNp, .ts; a file for each sweep point), MDIF (.mdf), CSV (.csv), Excel (.xlsx), netCDF (.nc),
    MATLAB (.mat) or, for a fit, SPICE (.cir). The dataset 'expect' with .xml gives the run's verdicts as JUnit XML.
    """
    from labctl.datasets import select
    from labctl.db import Database
    from labctl.db.times import load_with_times
    from labctl.formats import write_file
    from labctl.formats.junit import junit_text
    from labctl.views.runs import with_sample

    if times and output.suffix.lower() not in (".csv", ".xlsx", ".nc", ".mat"):
        raise InputError(f"'{output.name}' cannot hold the times of points; export them as .csv, .nc or .mat")
    with Database(db, read_only=True) as database:
        record = database.run(run)
        if record.discarded:
            base.warn(f"run {record.id} is discarded")
        if (dataset, output.suffix.lower()) == ("expect", ".xml"):
            text = junit_text(record.name, record.status, record.message, record.expectations, record.simulated)
            base.echo(*write_files([(output, text)], overwrite=overwrite))
            return
        found = database.find_dataset(record.id, dataset)
        data = with_sample(load_with_times(database, found) if times else database.load(found.id), record)
    for warning in data.attrs.get("warnings", []):
        base.warn(warning)
    for written in write_file(select(data, at), output, overwrite=overwrite, warn=base.warn, wide=wide):
        base.echo(written)
