"""labctl check"""

import math

import click

from labctl.cli import base
from labctl.cli.base import cli


@cli.command()
@base.sequence_argument
@base.bench_option
@base.set_option
@click.option("--sim", is_flag=True, help="Also check the bench's simulation section.")
@base.db_option
@base.json_option
@base.plugin_option
def check(sequence: str, bench: str | None, overrides: dict[str, str], sim: bool, db: str, as_json: bool) -> None:
    """Validate, count and time a sequence; touch nothing."""
    from labctl.engine.checking import check_plan

    plan = base.load_plan(sequence, bench, overrides)
    warnings = check_plan(plan, sim, db)
    for warning in warnings:
        base.warn(warning)
    forecast = plan.forecast
    counts = {"points": forecast.points, "reconnections": forecast.reconnections, "prompts": forecast.prompts}
    bounded = math.isfinite(forecast.most_seconds)
    if as_json:
        summary = {"seconds": forecast.seconds, "instruments": plan.instruments, "datasets": plan.datasets}
        ranges = {
            "points_range": [forecast.least_points, forecast.points],
            "seconds_range": [forecast.least_seconds, forecast.most_seconds if bounded else None],
            "known_only_in_run": forecast.unforeseen,
        }
        base.print_json({"run": None, "status": "ok", "warnings": warnings, **counts, **summary, **ranges})
        return
    lines = {
        **forecast.in_words(),
        "instruments": ", ".join(plan.instruments) or "none",
        "datasets": ", ".join(plan.datasets) or "none",
    }
    base.echo(f"{plan.name}: ok")
    for name, text in lines.items():
        base.echo(f"  {name + ':':<16}{text}")
    if forecast.unforeseen:
        base.echo("  known only in the run, and then held against the limits:")
        for formula in forecast.unforeseen:
            base.echo(f"    {formula}")
