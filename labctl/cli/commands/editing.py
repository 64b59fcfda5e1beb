"""labctl schema and completion"""

import json
from pathlib import Path

import click

from labctl.cli import base
from labctl.cli.base import cli
from labctl.common.writing import write_files


@cli.command()
@click.argument("kind", type=click.Choice(["sequence", "bench"]), default="sequence")
@click.option("-o", "--output", type=click.Path(dir_okay=False, path_type=Path), help="A file to write it to.")
@base.overwrite_option
def schema(kind: str, output: Path | None, overwrite: bool) -> None:
    """Print the JSON Schema of a sequence or bench file, for editors."""
    from labctl.language.json_schema import bench_schema, sequence_schema

    text = json.dumps(sequence_schema() if kind == "sequence" else bench_schema(), indent=1)
    if output:
        write_files([(output, text + "\n")], overwrite=overwrite)
    else:
        click.echo(text)


@cli.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def completion(shell: str) -> None:
    """Print the script that completes commands in a shell."""
    from click.shell_completion import get_completion_class

    completer = get_completion_class(shell)
    assert completer
    click.echo(completer(cli, {}, "labctl", "_LABCTL_COMPLETE").source())
