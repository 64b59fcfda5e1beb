"""labctl conformance"""

import click

from labctl.cli import base
from labctl.cli.base import cli
from labctl.common.text import with_detail


@cli.command()
@click.argument("driver")
@click.option(
    "--set",
    "keys",
    multiple=True,
    metavar="NAME=VALUE",
    callback=base.assignments,
    help="A bench key such as ports=4, or a setting of the state that is tried.",
)
@click.option("--only", default="", metavar="CHECK", help="Run this one check.")
@base.json_option
def conformance(driver: str, keys: dict[str, str], only: str, as_json: bool) -> None:
    """Hold a driver, or an instrument's YAML file, to the rules of its kind. It meets only its simulator."""
    from labctl.conformance import examine

    verdicts = []
    for verdict in examine(driver, keys, only=only):
        verdicts.append(verdict)
        if not as_json:
            click.echo(with_detail(f"{verdict.status:8}{verdict.check}", verdict.cause))
            if verdict.status == "failed":
                click.echo(f"{'':8}The rule: {verdict.rule}")
    failed = any(verdict.status == "failed" for verdict in verdicts)
    if as_json:
        checks = [verdict._asdict() for verdict in verdicts]
        base.print_json({"run": None, "status": "failed" if failed else "ok", "warnings": [], "checks": checks})
    raise SystemExit(int(failed))
