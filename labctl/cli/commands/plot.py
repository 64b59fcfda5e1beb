"""labctl plot"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from labctl.cli import base
from labctl.cli.base import cli
from labctl.common.errors import InputError, suggest
from labctl.common.writing import write_files

if TYPE_CHECKING:
    import xarray as xr

    from labctl.db import DatasetRecord


def _has(names: list[str], wanted: str) -> bool:
    return any(name.lower() == wanted.lower() or name.endswith(f".{wanted}") for name in names)


def _those_with(datasets: dict[str, xr.Dataset], axes: list[str], only: list[str]) -> dict[str, tuple[list[str], ...]]:
    """Of several datasets, each takes the axes and variables that it has. One that none has is a mistake."""
    from labctl.views.choice import titles

    held = {name: (list(map(str, data.coords)), [*titles(data), *map(str, data)]) for name, data in datasets.items()}
    for part, (what, wishes) in enumerate((("axis", axes), ("variable", only))):
        known = [name for each in held.values() for name in each[part]]
        for wanted in wishes:
            if not _has(known, wanted):
                raise InputError(f"no dataset has the {what} '{wanted}'{suggest(wanted, known)}")
    taken = {
        name: ([axis for axis in axes if _has(coordinates, axis)], [one for one in only if _has(variables, one)])
        for name, (coordinates, variables) in held.items()
    }
    return {name: each for name, each in taken.items() if each[1] or not only}


@cli.command()
@click.argument("run")
@click.argument("dataset", required=False)
@click.option(
    "-o", "--output", type=click.Path(path_type=Path), help="A .png, .svg or .pdf file: else runN-DATASET.png."
)
@base.at_option
@click.option("--kind", default="auto", help="db, phase, smith, parts (real and imaginary), lines or map.")
@click.option("--only", multiple=True, metavar="NAME", help="Draw this variable or S-parameter, such as Sdd21.")
@click.option("--log/--linear", default=None, help="The horizontal axis: else as it was swept.")
@click.option("--overlay", multiple=True, metavar="RUN", help="Add the same dataset of another run.")
@click.option(
    "--times", is_flag=True, help="Draw against the time at which each point was taken, in place of the loops."
)
@click.option("--title", help="In place of the run's number and the dataset's name.")
@click.option("--xlabel", help="The unit is added, unless the label ends in one: 'Bias (uA)'.")
@click.option("--ylabel", help="The same for the vertical axis.")
@click.option("--xlim", metavar="FROM:TO", help="Such as 1GHz:4GHz. An end may be left out.")
@click.option("--ylim", metavar="FROM:TO", help="Such as -40dB:0dB, for the panels in that unit.")
@click.option("--size", metavar="WxH", help="Of the whole picture, such as 120x80mm or 6x4in.")
@base.overwrite_option
@base.db_option
def plot(
    run: str,
    dataset: str | None,
    output: Path | None,
    at: dict[str, str],
    kind: str,
    only: tuple[str, ...],
    log: bool | None,
    overlay: tuple[str, ...],
    times: bool,
    title: str | None,
    overwrite: bool,
    db: str,
    **wishes: Any,
) -> None:
    """Draw a dataset, or each of a run's datasets into a file of its own."""
    from labctl.datasets import select
    from labctl.db import Database
    from labctl.db.times import load_with_times
    from labctl.views import View, picture_file, picture_of
    from labctl.views.runs import legend_of, limits_of, results, safe_name, title_of
    from labctl.views.timeline import against_time

    def load(each: DatasetRecord) -> xr.Dataset:
        return load_with_times(database, each) if times else database.load(each.id)

    with Database(db, read_only=True) as database:
        record = database.run(run)
        runs = {each.id: each for each in (record, *map(database.run, overlay))}
        legend = legend_of(list(runs.values()))
        found = [database.find_dataset(record.id, dataset)] if dataset else results(database.datasets(record.id))[::-1]
        if not found:
            raise InputError(f"run {record.id} has no datasets")
        loaded = {each.name: load(each) for each in found}
        taken = {found[0].name: (list(at), list(only))} if dataset else _those_with(loaded, list(at), list(only))
        stems: set[str] = set()
        files = []
        for each in (each for each in found if each.name in taken):
            axes, variables = taken[each.name]
            others = (database.find_dataset(other, each.name) for other in overlay)
            whole = {each.run: loaded[each.name]} | {other.run: load(other) for other in others}
            data = {}
            for number, one in whole.items():
                chosen = select(one, {axis: at[axis] for axis in axes})
                data[legend[number]] = against_time(chosen, runs[number].started) if times else chosen
            view = View(kind, log, variables, limits_of(record, each), **wishes)
            usual = each.name if overlay else title_of(record, each)
            picture = picture_of(data if overlay else data[legend[each.run]], usual if title is None else title, view)
            path = output or Path(f"run{record.id}.png")
            if not output or len(found) > 1:
                stem = f"{path.stem}-{safe_name(dataset or each.name)}"
                path = path.with_stem(f"{stem}-{each.id}" if stem.lower() in stems else stem)
                stems.add(stem.lower())
            files.append(picture_file(picture, path))
    for path in write_files(files, overwrite=overwrite):
        base.echo(path)
