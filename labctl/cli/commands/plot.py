"""labctl plot"""

import re
from pathlib import Path

import click

from labctl.cli import base
from labctl.cli.base import cli


@cli.command()
@click.argument("run")
@click.argument("dataset", required=False)
@click.option("-o", "--output", type=click.Path(path_type=Path), help="A .png, .svg or .pdf file.")
@base.at_option
@click.option("--kind", default="auto", help="auto, db, phase, smith, parts (real and imaginary), lines or map.")
@base.db_option
def plot(run: str, dataset: str | None, output: Path | None, at: dict[str, str], kind: str, db: str) -> None:
    """Draw a dataset, or each of a run's datasets."""
    from labctl.datasets import select
    from labctl.db import Database
    from labctl.views import View, picture_of, save_picture

    with Database(db, read_only=True) as database:
        record = database.run(run)
        for name in [dataset] if dataset else dict.fromkeys(each.name for each in database.datasets(run)):
            data = select(database.load(database.find_dataset(run, name).id), at)
            path = output or Path(f"run{record.id}.png")
            if not (dataset and output):
                path = path.with_stem(f"{path.stem}-{re.sub(r'[^A-Za-z0-9_@-]+', '_', name)}")
            limits = [entry for entry in record.expectations if entry["dataset"] == name]
            click.echo(save_picture(picture_of(data, f"Run {record.id}: {name}", View(kind, limits=limits)), path))
