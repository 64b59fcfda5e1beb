"""What all commands share: options, and how results and errors reach people and scripts."""

import contextlib
import functools
import io
import json
import math
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from labctl.common.errors import InputError, LabctlError
from labctl.common.text import for_terminal
from labctl.common.version import VERSION
from labctl.common.writing import check_own

if TYPE_CHECKING:
    from labctl.db import Database
    from labctl.language.plan import Plan

_WANTS_JSON = "labctl.json"


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(inner) for inner in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(value: Any) -> None:
    click.echo(json.dumps(_plain(value), indent=2, default=str))


def echo(text: object) -> None:
    """To standard output. Names, notes and replies in it cannot steer the terminal."""
    click.echo(for_terminal(str(text)))


def say(message: str) -> None:
    """To standard error, which may be a terminal that has closed."""
    with contextlib.suppress(OSError):
        click.echo(for_terminal(message), err=True)


def warn(message: str) -> None:
    say(f"warning: {message}")


def verdict_line(verdict: dict[str, Any]) -> str:
    return f"{'met' if verdict['passed'] else 'MISSED'}: {verdict['name']}: {verdict['message']}"


def summary_lines(rows: list[dict[str, Any]]) -> list[str]:
    """A table of the rows of a `for_each`, with their verdicts."""
    cells = [(f"{row['axis']} {row['name']}", row["status"], "; ".join(row["missed"])) for row in rows]
    name_width, status_width = (max((len(line[column]) for line in cells), default=0) for column in (0, 1))
    return [
        f"{name:<{name_width}}  {status:<{status_width}}  {f'MISSED {missed}' if missed else row['verdict']}".rstrip()
        for (name, status, missed), row in zip(cells, rows, strict=True)
    ]


class _Labctl(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(encoding="utf-8", errors="backslashreplace")
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except (LabctlError, OSError) as error:
            status, message = 2 if isinstance(error, InputError) else 1, str(error)
        except click.UsageError as error:
            if not ctx.meta.get(_WANTS_JSON):
                raise
            status, message = 2, error.format_message()
        except KeyboardInterrupt as signal:
            status, message = 130, str(signal) or "stopped by Ctrl-C"
        say(message)
        if ctx.meta.get(_WANTS_JSON):
            print_json(
                {"run": None, "status": "stopped" if status == 130 else "failed", "message": message, "warnings": []}
            )
        sys.exit(status)


@click.group(cls=_Labctl, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(VERSION, prog_name="labctl")
def cli() -> None:
    """Instrument control and acquisition for RF and electro-optic labs. Start with 'labctl demo'.

    Exit status: 0 done, 1 failed, 2 bad input, 3 an expectation missed, 130 stopped.
    """


def assignments(_ctx: click.Context, option: click.Parameter, given: Sequence[str]) -> dict[str, str]:
    """The callback of an option that takes NAME=VALUE any number of times."""
    pairs: dict[str, str] = {}
    for text in given:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not name or not equals or name in pairs:
            raise InputError(f"{option.opts[0]} {text}: give NAME=VALUE, once for each name")
        pairs[name] = value
    return pairs


def _note_json(ctx: click.Context, _option: click.Parameter, wanted: bool) -> bool:
    ctx.meta[_WANTS_JSON] = wanted
    return wanted


def _junit_target(_ctx: click.Context, _option: click.Parameter, path: Path | None) -> Path | None:
    if path:
        check_own(path, "<testsuite", "a JUnit file")
    return path


def plugin_option(command: Callable[..., None]) -> Callable[..., None]:
    """Goes next to the function. The files' steps and operations are there for as long as the command runs."""

    @functools.wraps(command)
    def with_plugins(plugin: Sequence[str], **options: Any) -> None:
        from labctl.language.plugins import plugged_in

        with plugged_in(plugin):
            command(**options)

    text = "Run this file, and take its functions as operations and steps."
    return click.option("--plugin", multiple=True, type=click.Path(), metavar="FILE.py", help=text)(with_plugins)


def _in_database(ctx: click.Context, incomplete: str, names: "Callable[[Database], list[str]]") -> list[str]:
    from labctl.db import Database

    with contextlib.suppress(LabctlError), Database(ctx.params.get("db") or "labctl.db", read_only=True) as database:
        return [name for name in names(database) if name.startswith(incomplete)]
    return []


def _complete_run(ctx: click.Context, _: click.Parameter, incomplete: str) -> list[str]:
    return _in_database(ctx, incomplete, lambda database: ["last", *(str(run.id) for run in database.runs(limit=20))])


def _complete_dataset(ctx: click.Context, _: click.Parameter, incomplete: str) -> list[str]:
    return _in_database(ctx, incomplete, lambda database: [d.name for d in database.datasets(ctx.params["run"])])


db_option = click.option(
    "--db",
    envvar="LABCTL_DB",
    default="labctl.db",
    type=click.Path(),
    help="The database: else $LABCTL_DB, else ./labctl.db.",
)
bench_option = click.option(
    "--bench", envvar="LABCTL_BENCH", type=click.Path(), help="The bench file: else $LABCTL_BENCH."
)
sim_option = click.option("--sim", is_flag=True, help="Use simulated instruments, on a virtual clock.")
set_option = click.option(
    "--set", "overrides", multiple=True, metavar="NAME=VALUE", callback=assignments, help="Override a parameter."
)
at_option = click.option(
    "--at", multiple=True, metavar="AXIS=VALUE", callback=assignments, help="Take one point of an axis."
)
json_option = click.option(
    "--json", "as_json", is_flag=True, is_eager=True, callback=_note_json, help="Print JSON to standard output."
)
junit_option = click.option(
    "--junit",
    type=click.Path(dir_okay=False, path_type=Path),
    callback=_junit_target,
    help="Write the verdicts as JUnit XML.",
)
overwrite_option = click.option("--overwrite", "--force", "overwrite", is_flag=True, help="Replace files that exist.")
run_argument = click.argument("run", shell_complete=_complete_run)
dataset_argument = click.argument("dataset", shell_complete=_complete_dataset)
sequence_argument = click.argument("sequence", type=click.Path())


def load_plan(sequence: str, bench: str | None, overrides: dict[str, str]) -> "Plan":
    from labctl.language.bench import Bench
    from labctl.language.plan import Plan

    return Plan(sequence, Bench(bench) if bench else None, overrides)
