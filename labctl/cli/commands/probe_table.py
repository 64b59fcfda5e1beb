"""labctl probe-table"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from labctl.cli import base
from labctl.cli.base import cli
from labctl.common import units
from labctl.common.errors import InputError
from labctl.common.text import plural
from labctl.common.writing import check_target, write_files
from labctl.field_solver.geometry import CRYSTALS, Geometry

if TYPE_CHECKING:
    from labctl.field_solver.solving import Progress, Solution

_STANDARD = Geometry()
_NOT_IN_THE_RESULT = ("output", "jobs", "keep", "overwrite")
_USEFUL_BAND = 100e9


class _Quantity(click.ParamType):  # type: ignore[type-arg]  # generic only in the latest click
    """Within bounds that catch a slip of the unit, which would otherwise cost days of solving."""

    def __init__(self, low: float, high: float, unit: str = "") -> None:
        self.name, self.low, self.high, self.unit = "length" if unit else "number", low, high, unit

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        try:
            number = 0.0 if value == "0" else units.parse(value, self.unit)
        except InputError as error:
            self.fail(str(error), param, ctx)
        if not self.low <= number <= self.high:
            bounds = " to ".join(units.show(bound, self.unit) for bound in (self.low, self.high))
            self.fail(f"{value} is outside {bounds}", param, ctx)
        return number


def _word(value: object, unit: str) -> str:
    return units.show(value, unit, 10).replace(" ", "")


def _dimension(
    name: str, low: float, high: float, unit: str, what: str, *, multiple: bool = False
) -> Callable[..., Any]:
    """The option for one field of `Geometry`."""
    default = _word(getattr(_STANDARD, name.replace("-", "_")), unit)
    return click.option(
        f"--{name}",
        type=_Quantity(low, high, unit),
        multiple=multiple,
        default=[default] if multiple else default,
        help=f"{what}; {default} by default.{' Repeatable.' if multiple else ''}",
    )


def _command_line(ctx: click.Context) -> str:
    """What makes the same table again."""
    words = ["labctl probe-table"]
    for option in ctx.command.params:
        name = str(option.name)
        if name not in _NOT_IN_THE_RESULT and ctx.get_parameter_source(name) != click.core.ParameterSource.DEFAULT:
            values = ctx.params[name] if option.multiple else [ctx.params[name]]
            words += [f"{option.opts[0]} {_word(value, getattr(option.type, 'unit', ''))}" for value in values]
    return " ".join([*words, "-o", ctx.params["output"].name])


def _check_beam(geometry: Geometry) -> None:
    if geometry.crystal.senses == "Ey" and geometry.tip_width < geometry.strip + 1.5 * geometry.gap:
        strip, gap, width = (units.show(size, "m") for size in (geometry.strip, geometry.gap, geometry.tip_width))
        raise InputError(
            f"a tip {width} wide does not cover the beam, which passes over the middle of a {gap} gap beside a {strip} "
            "strip; give a larger --tip-width"
        )


@contextmanager
def _progress(geometries: int) -> "Iterator[Progress]":
    """A bar on a terminal; elsewhere, a line for each finished geometry."""
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    with Progress(*columns, console=console, disable=not console.is_terminal, speed_estimate_period=600) as bar:
        task, shown = bar.add_task(""), ""

        def show(done: float, total: float, finished: int) -> None:
            nonlocal shown
            text = f"{finished} of {geometries} solved"
            bar.update(task, description=text, completed=done if total else 1, total=total or 1)
            if text != shown and not console.is_terminal:
                base.say(text)
            shown = text

        yield show


def _report(solutions: "Sequence[Solution]", output: Path) -> None:
    from labctl.field_solver.table import describe_band, describe_place

    band = describe_band(min(solution.holds_to for solution in solutions))
    base.echo(f"Wrote {output}. At every geometry it holds {band}; rows beyond their band are flagged.")
    for solution in solutions:
        if solution.converged_to < _USEFUL_BAND:
            converges = f"the mesh converges {describe_band(solution.converged_to)}"
            base.warn(f"{describe_place(solution)}: {converges}; a higher --fineness may widen that")


@cli.command("probe-table")
@_dimension("strip", 1e-6, 500e-6, "m", "The width of the line's centre strip", multiple=True)
@_dimension("gap", 1e-6, 500e-6, "m", "The gap between strip and ground", multiple=True)
@_dimension("height", 0, 200e-6, "m", "The tip's height above the line, 0 in contact", multiple=True)
@click.option(
    "--crystal",
    type=click.Choice(list(CRYSTALS), case_sensitive=False),
    default="LiTaO3",
    help="LiTaO3, the default, senses the field across a gap; GaAs, the vertical field over the strip.",
)
@click.option("--tip-permittivity", type=_Quantity(1, 200), help="In place of the crystal's own: 43, or 13.2 for GaAs.")
@click.option("--optical-index", type=_Quantity(1, 6), help="In place of the crystal's own: 2.18, or 3.5 for GaAs.")
@_dimension("tip-length", 20e-6, 2e-3, "m", "Along the line")
@_dimension("tip-width", 10e-6, 2e-3, "m", "Across the line")
@_dimension("tip-thickness", 2e-6, 500e-6, "m", "Of the crystal")
@_dimension("support-permittivity", 1, 200, "", "Of the column that carries the crystal")
@_dimension("substrate-permittivity", 1, 200, "", "Under the line")
@_dimension("substrate-thickness", 10e-6, 5e-3, "m", "With air below it")
@click.option(
    "--fineness", type=_Quantity(0.7, 4), default="1", help="Divide every cell by this. 2 takes 16 times as long."
)
@click.option("-o", "--output", required=True, type=click.Path(path_type=Path), help="The table: a .csv file.")
@click.option(
    "--keep",
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder for finished runs: else probe-solutions, beside the table.",
)
@click.option("-j", "--jobs", type=click.IntRange(1), help="How many runs at a time: else one for each core.")
@base.overwrite_option
@click.pass_context
def probe_table(
    ctx: click.Context,
    /,
    strip: Sequence[float],
    gap: Sequence[float],
    height: Sequence[float],
    crystal: str,
    tip_permittivity: float | None,
    optical_index: float | None,
    fineness: float,
    output: Path,
    keep: Path | None,
    jobs: int | None,
    overwrite: bool,
    **dimensions: float,
) -> None:
    """Solve an electro-optic probe with openEMS, and write the table that probe_model reads.

    Every combination of strip, gap and height is solved. After an interruption, the same command goes on.
    """
    from labctl.field_solver.openems import OpenEms, usable_cores
    from labctl.field_solver.solving import solve
    from labctl.field_solver.table import table_text

    if output.suffix.lower() != ".csv":
        raise InputError(f"the table is a CSV file, so {output} must end in .csv")
    check_target(output, overwrite)
    tip = CRYSTALS[crystal]
    tip = dataclasses.replace(
        tip, permittivity=tip_permittivity or tip.permittivity, optical_index=optical_index or tip.optical_index
    )
    grid = itertools.product(*(sorted(set(values)) for values in (strip, gap, height)))
    geometries = [Geometry(strip, gap, height, tip, **dimensions) for strip, gap, height in grid]
    for geometry in geometries:
        _check_beam(geometry)

    keep, jobs = keep or output.parent / "probe-solutions", jobs or usable_cores()
    solver = OpenEms(keep)
    base.say(f"Solving with openEMS {solver.version}, {jobs} {plural('run', jobs)} at a time")
    try:
        with _progress(len(geometries)) as progress:
            solutions = solve(geometries, solver, jobs=jobs, fineness=fineness, progress=progress)
    except KeyboardInterrupt:
        base.say(f"Finished runs are kept in {keep}; the same command goes on from them.")
        raise
    write_files([(output, table_text(solutions, solver.version, _command_line(ctx)))], overwrite=overwrite)
    _report(solutions, output)
