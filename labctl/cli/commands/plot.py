"""labctl plot"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from labctl.cli import base
from labctl.cli.base import cli
from labctl.common.errors import InputError, suggest
from labctl.common.writing import write_files

if TYPE_CHECKING:
    import xarray as xr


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
    overwrite: bool,
    db: str,
) -> None:
    """Draw a dataset, or each of a run's datasets into a file of its own."""
    from labctl.datasets import select
    from labctl.db import Database
    from labctl.views import View, picture_file, picture_of
    from labctl.views.runs import limits_of, results, safe_name, title_of

    with Database(db, read_only=True) as database:
        record = database.run(run)
        found = [database.find_dataset(record.id, dataset)] if dataset else results(database.datasets(record.id))[::-1]
        if not found:
            raise InputError(f"run {record.id} has no datasets")
        loaded = {each.name: database.load(each.id) for each in found}
        taken = {found[0].name: (list(at), list(only))} if dataset else _those_with(loaded, list(at), list(only))
        stems: set[str] = set()
        files = []
        for each in (each for each in found if each.name in taken):
            axes, variables = taken[each.name]
            others = (database.find_dataset(other, each.name) for other in overlay)
            whole = {each.run: loaded[each.name]} | {other.run: database.load(other.id) for other in others}
            data = {f"run {n}": select(one, {axis: at[axis] for axis in axes}) for n, one in whole.items()}
            view = View(kind, log, variables, limits_of(record, each))
            picture = picture_of(data if overlay else data[f"run {each.run}"], title_of(record, each), view)
            path = output or Path(f"run{record.id}.png")
            if not output or len(found) > 1:
                stem = f"{path.stem}-{safe_name(dataset or each.name)}"
                path = path.with_stem(f"{stem}-{each.id}" if stem.lower() in stems else stem)
                stems.add(stem.lower())
            files.append(picture_file(picture, path))
    for path in write_files(files, overwrite=overwrite):
        base.echo(path)
