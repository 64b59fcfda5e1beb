"""Puts parameters in place of `$name` and `$(name)`."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from labctl.common.errors import InputError, Where, suggest
from labctl.common.located import Map, Seq, at
from labctl.common.paths import PathText
from labctl.language.growth import Growth
from labctl.language.yaml_text import parse_yaml

_REFERENCE = re.compile(r"\$(?:\$|\((\w+)\)|([A-Za-z_]\w*))?")


def _value(reference: re.Match[str], parameters: Mapping[str, Any], growth: Growth) -> Any:
    if reference[0] == "$$":
        return "$"
    name = reference[1] or reference[2]
    if not name:
        raise InputError("'$' must begin a parameter's name; write $$ for a dollar sign")
    if name not in parameters:
        raise InputError(f"unknown parameter '{name}'{suggest(name, parameters)}")
    if parameters[name] is None:
        raise InputError(f"the parameter '{name}' has no value; give one with --set {name}=VALUE")
    growth.add(parameters[name], "the parameters")
    return parameters[name]


def _fill_text(text: str, parameters: Mapping[str, Any], growth: Growth) -> Any:
    def as_text(reference: re.Match[str]) -> str:
        value = _value(reference, parameters, growth)
        if isinstance(value, list | dict):
            raise InputError(f"{reference[0]} is a list or mapping, so it cannot be part of other text")
        return str(value)

    folder = text.folder if isinstance(text, PathText) else Path()
    if first := _REFERENCE.match(text):
        value = _value(first, parameters, growth)
        if first.end() == len(text):
            return value
        if isinstance(value, PathText) and re.search(r"[/\\]", value + text[first.end()]):
            folder = value.folder  # a path belongs to whoever named its first folder
    return PathText(_REFERENCE.sub(as_text, text), folder)


def fill(data: Any, parameters: Mapping[str, Any], growth: Growth | None = None) -> Any:
    """A copy of the data with every reference replaced."""
    growth = growth or Growth()
    if isinstance(data, Map):
        entries = Map(data.where)
        for key, value in data.items():
            with at(data, key):
                name = str(fill(key, parameters, growth))
                if name in entries:
                    raise InputError(f"duplicate key '{name}'")
                entries[name], entries.lines[name] = fill(value, parameters, growth), data.lines[key]
        return entries
    if isinstance(data, Seq):
        items = Seq(where=data.where)
        items.lines = data.lines
        for number, item in enumerate(data):
            with at(data, number):
                items.append(fill(item, parameters, growth))
        return items
    return _fill_text(data, parameters, growth) if isinstance(data, str) and "$" in data else data


def resolve_parameters(
    file: Map, given: Mapping[str, Any], inherited: Mapping[str, Any], growth: Growth | None = None
) -> dict[str, Any]:
    """A file's parameters: `given` overrides its defaults, which may use those above them and `inherited`."""
    declared = file.get("parameters") or Map(file.where)
    if not isinstance(declared, Map):
        raise InputError("parameters: expected names and their values", file.lines["parameters"])
    for name in given:
        if name not in declared:
            cause = f"{file.where.file} has no parameter '{name}'{suggest(name, declared)}"
            raise InputError(cause, given.lines[name] if isinstance(given, Map) else Where("--set"))
    parameters, growth = dict(inherited), growth or Growth()
    for name, default in declared.items():
        with at(declared, name):
            parameters[name] = given[name] if name in given else fill(default, parameters, growth)
    return parameters


def parse_overrides(overrides: Mapping[str, str], folder: Path) -> dict[str, Any]:
    """Values as typed after `--set name=`: a number, a switch, a [list] or text."""
    parsed = {}
    for name, text in overrides.items():
        structured = text.lstrip().startswith(("[", "{")) or (re.fullmatch(r"[\w.+-]+", text) and text.strip("-."))
        parsed[name] = parse_yaml(text, f"--set {name}", folder) if structured else PathText(text, folder)
    return parsed
