"""YAML text to located data, with the scalars of YAML 1.2."""

import re
from pathlib import Path
from typing import Any

import yaml

from labctl.common.errors import InputError, Where
from labctl.common.located import Map, Seq
from labctl.common.schema import PathText

_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_WHOLE = re.compile(r"[-+]?(0|[1-9]\d{0,30})", re.ASCII)
_REAL = re.compile(r"[-+]?(\.\d+|\d+\.\d*|\d+(?=[eE]))([eE][-+]?\d+)?", re.ASCII)
_ODD_BLANKS = re.compile("[\u00a0\u2000-\u200a\u202f]")
_MOST_ENTRIES = 3_000_000  # aliases of aliases grow without bound


def _scalar(node: yaml.ScalarNode, folder: Path) -> Any:
    text: str = node.value
    if not node.style:
        if text.lower() in _WORDS:
            return _WORDS[text.lower()]
        if _WHOLE.fullmatch(text):
            return int(text)
        if _REAL.fullmatch(text):
            return float(text)
    return PathText(text, folder)


class _Builder:
    def __init__(self, name: str, folder: Path) -> None:
        self.name = name
        self.folder = folder
        self.entries = 0

    def where(self, node: yaml.Node) -> Where:
        return Where(self.name, node.start_mark.line + 1)

    def build(self, node: yaml.Node) -> Any:
        self.entries += 1
        if self.entries > _MOST_ENTRIES:
            raise InputError("the file expands to too many entries", self.where(node))
        if not node.tag.endswith((":str", ":seq", ":map")):
            raise InputError(f"tags such as '{node.tag}' are not part of the language", self.where(node))
        if isinstance(node, yaml.ScalarNode):
            return _scalar(node, self.folder)
        if isinstance(node, yaml.MappingNode):
            return self.mapping(node)
        items = Seq(map(self.build, node.value), self.where(node))
        items.lines = {number: self.where(item) for number, item in enumerate(node.value)}
        return items

    def mapping(self, node: yaml.MappingNode) -> Map:
        entries = Map(self.where(node))
        for key_node, value_node in node.value:
            where = self.where(key_node)
            if not isinstance(key_node, yaml.ScalarNode):
                raise InputError("a key must be plain text", where)
            key = key_node.value
            if key in entries:
                raise InputError(f"duplicate key '{key}'; it is also on line {entries.lines[key].line}", where)
            if node.flow_style and key[:1].isdigit() and value_node.value == "":
                raise InputError(
                    f"'{key}' stands alone: inside {{ }} a comma parts entries, so write 1.5, not 1,5", where
                )
            entries[key], entries.lines[key] = self.build(value_node), where
        return entries


def parse_yaml(text: str, name: str, folder: Path) -> Any:
    """`name` is how messages call the file; paths in it resolve against `folder`."""
    text = _ODD_BLANKS.sub(" ", text)
    try:
        node = yaml.compose(text, yaml.BaseLoader)
        return _Builder(name, folder).build(node) if node else None
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 0
        cause = "indent with spaces, not tabs" if "'\\t'" in str(error.problem) else str(error.problem)
        if error.context_mark and error.context_mark.line + 1 != line:
            cause += f" ({error.context} on line {error.context_mark.line + 1})"
        raise InputError(f"not valid YAML: {cause}", Where(name, min(line, len(text.splitlines())))) from None
    except yaml.reader.ReaderError as error:
        where = Where(name, text.count("\n", 0, error.position) + 1)
        raise InputError(f"not valid YAML: it holds the control character {error.character:#04x}", where) from None
    except RecursionError:
        raise InputError("the file is nested too deeply, or an alias holds itself", Where(name, 1)) from None
