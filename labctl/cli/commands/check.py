"""labctl check"""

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
def check(sequence: str, bench: str | None, overrides: dict[str, str], sim: bool, db: str, as_json: bool) -> None:
    """Validate, count and time a sequence; touch nothing."""
    from labctl.common.units import show_duration
    from labctl.engine.checking import check_plan

    plan = base.load_plan(sequence, bench, overrides)
    warnings = check_plan(plan, sim, db)
    for warning in warnings:
        base.warn(warning)
    forecast = plan.forecast
    counts = {"points": forecast.points, "reconnections": forecast.reconnections, "prompts": forecast.prompts}
    if as_json:
        summary = {"seconds": forecast.seconds, "instruments": plan.instruments, "datasets": plan.datasets}
        base.print_json({"run": None, "status": "ok", "warnings": warnings, **counts, **summary})
        return
    operator = ", plus the operator's" if forecast.reconnections or forecast.prompts else ""
    lines = {
        **{name: str(count) for name, count in counts.items() if count or name != "prompts"},
        "estimated time": show_duration(forecast.seconds) + operator,
        "instruments": ", ".join(plan.instruments) or "none",
        "datasets": ", ".join(plan.datasets) or "none",
    }
    base.echo(f"{plan.name}: ok")
    for name, text in lines.items():
        base.echo(f"  {name + ':':<16}{text}")
