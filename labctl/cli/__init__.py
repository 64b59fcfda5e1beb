"""The command line."""

import importlib
import pkgutil

import click

from labctl.cli import commands
from labctl.cli.base import cli


def command_line() -> click.Group:
    for module in pkgutil.iter_modules(commands.__path__):
        importlib.import_module(f"{commands.__name__}.{module.name}")
    return cli


def main() -> None:
    command_line()(prog_name="labctl")
