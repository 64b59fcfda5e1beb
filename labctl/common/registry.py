"""Finds drivers, steps, operations, simulators and scenes by name, importing only what is asked for."""

import importlib
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from labctl.common.errors import InputError, suggest

if TYPE_CHECKING:
    from importlib.metadata import EntryPoints

T = TypeVar("T")
Registered = TypeVar("Registered")


class Registry(Mapping[str, T], Generic[T]):
    """An entry registers itself in a module below `package`; a plug-in names its class in an entry point of `group`.

    A module that is named as its entry (`rs_zvb.py` for `rs-zvb`) is found without importing the others.
    """

    def __init__(self, what: str, package: str, group: str) -> None:
        self.what = what
        self._package = package
        self._group = group
        self._entries: dict[str, Any] = {}

    def register(self, name: str) -> Callable[[Registered], Registered]:
        """A class decorator."""

        def add(entry: Registered) -> Registered:
            self._entries[name] = entry
            return entry

        return add

    def find(self, name: object) -> T:
        """The entry, or an error for people."""
        try:
            return self[str(name)]
        except KeyError:
            raise InputError(f"unknown {self.what} '{name}'{suggest(name, self)}") from None

    def __getitem__(self, name: str) -> T:
        if name not in self._entries:
            self._import([module for module in self._modules if module.endswith("." + name.replace("-", "_"))])
        if name not in self._entries:
            self._import(self._modules)
        if name not in self._entries and name in self._plug_ins.names:
            self._entries[name] = self._plug_ins[name].load()
        entry: T = self._entries[name]
        return entry

    def __iter__(self) -> Iterator[str]:
        self._import(self._modules)
        return iter(sorted({*self._entries, *self._plug_ins.names}))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    @staticmethod
    def _import(modules: list[str]) -> None:
        for module in modules:
            importlib.import_module(module)

    @cached_property
    def _modules(self) -> list[str]:
        folder = Path(importlib.import_module(self._package).__path__[0])
        files = (file.relative_to(folder).with_suffix("") for file in folder.rglob("[!_]*.py"))
        return sorted(".".join((self._package, *file.parts)) for file in files)

    @cached_property
    def _plug_ins(self) -> "EntryPoints":
        from importlib.metadata import entry_points

        return entry_points(group=self._group)
