"""Writes docs/reference/ from the code: python dev.py reference"""

import inspect
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import click
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from labctl.cli import command_line
from labctl.common.schema import Unit
from labctl.common.units import show
from labctl.drivers import DRIVERS, Setting
from labctl.language.bench import BenchFile
from labctl.language.plan import SequenceFile
from labctl.operations import OPERATIONS
from labctl.sim_instruments import SCENES, SIMULATORS
from labctl.steps import STEPS

FOLDER = Path(__file__).parent / "reference"


def _line(text: str | None) -> str:
    return " ".join((text or "").split()).replace("|", "\\|")


def _table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (head, ["---"] * len(head), *rows))


def _parts(annotation: Any) -> Iterator[Any]:
    yield annotation
    for inner in get_args(annotation):
        yield from _parts(inner)


def _is_model(part: Any) -> bool:
    return isinstance(part, type) and not get_origin(part) and issubclass(part, BaseModel)


def _key(name: str, field: FieldInfo) -> list[str]:
    parts = [*field.metadata, *_parts(field.annotation)]
    unit = next((part.unit for part in parts if isinstance(part, Unit)), "")
    takes = [unit] if unit else []
    takes += [f"`{word}`" for part in parts if get_origin(part) is Literal for word in get_args(part)]
    takes += [f"[{part.__name__}](#{part.__name__.lower()})" for part in parts if _is_model(part)]
    default = show(field.default, unit) if isinstance(field.default, str | int | float) else ""
    needed = "required" if field.is_required() else default
    return [f"`{field.alias or name}`", ", ".join(dict.fromkeys(takes)), needed, _line(field.description)]


def _models(models: Mapping[str, type[BaseModel]], docs: Mapping[str, str | None] | None = None) -> Iterator[str]:
    """A section for each, then for each mapping that their keys take."""
    sections = list(models.items())
    for title, model in sections:
        yield f"## {title}\n\n{inspect.cleandoc((docs or {}).get(title) or model.__doc__ or '')}"
        if model.model_fields:
            yield _table(["Key", "Takes", "Default", ""], (_key(*field) for field in model.model_fields.items()))
        for part in (part for field in model.model_fields.values() for part in _parts(field.annotation)):
            if _is_model(part) and all(part is not listed for _, listed in sections):
                sections.append((part.__name__, part))


def _setting(name: str, setting: Setting) -> list[str]:
    choices = [setting.show(choice) for choice in setting.choices or ()]
    takes = ", ".join(choices if len(choices) < 9 else [*choices[:3], "...", *choices[-2:]])
    takes = takes or (" to ".join(map(setting.show, setting.bounds)) if setting.bounds else setting.unit)
    return [f"`{name}`", "on, off" if setting.holds is bool else takes, _line(setting.doc)]


def _instruments() -> Iterator[str]:
    drivers = sorted(DRIVERS.items(), key=lambda entry: (entry[1].kind, entry[0]))
    yield "An independent client is somebody else's driver that runs, unmodified, against our simulator in the tests."
    evidence = (
        [
            f"[`{name}`](#{name})",
            driver.kind,
            "yes" if name in SIMULATORS else "no",
            ", ".join(driver.checked_with),
            "none",
        ]
        for name, driver in drivers
    )
    yield _table(["Driver", "Kind", "Our simulator", "Independent clients", "Hardware"], evidence)
    for name, driver in drivers:
        yield f"## {name}\n\n{inspect.cleandoc(driver.__doc__ or '')}"
        yield _table(["Setting", "Takes", ""], (_setting(*entry) for entry in driver.settings.items()))
        readings = ", ".join(f"`{key}`" + f" ({r.unit})" * bool(r.unit) for key, r in driver.readings.items())
        options = driver.Options.__name__
        yield f"Readings: {readings or 'none'}. Bench keys: [{options}](#{options.lower()})."
    yield from _models({driver.Options.__name__: driver.Options for _, driver in drivers})


def _commands(command: click.Command, path: str) -> Iterator[str]:
    if isinstance(command, click.Group):
        for name, inner in sorted(command.commands.items()):
            yield from _commands(inner, f"{path} {name}")
        return
    context = click.Context(command)
    usage = " ".join([path, *command.collect_usage_pieces(context)])
    yield f"## {path}\n\n`{usage}`\n\n{inspect.cleandoc(command.help or '')}"
    if options := [record for parameter in command.params if (record := parameter.get_help_record(context))]:
        yield _table(["Option", ""], ([f"`{_line(flag)}`", _line(text)] for flag, text in options))


def pages() -> dict[str, str]:
    scenes = {name: scene.Options for name, scene in SCENES.items()}
    bodies = {
        "files": _models({"Sequence": SequenceFile, "Bench": BenchFile}),
        "steps": _models(STEPS),
        "operations": _models(OPERATIONS),
        "instruments": _instruments(),
        "scenes": _models(scenes, {name: scene.__doc__ for name, scene in SCENES.items()}),
        "commands": _commands(command_line(), "labctl"),
    }
    note = "Generated from the code by `python dev.py reference`."
    return {f"{name}.md": "\n\n".join([f"# {name.capitalize()}", note, *body]) + "\n" for name, body in bodies.items()}


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for file, page in pages().items():
        (FOLDER / file).write_text(page, encoding="utf-8", newline="\n")
