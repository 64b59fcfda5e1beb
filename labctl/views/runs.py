"""What the live page and the report both say of a run, and the templates that say it."""

from __future__ import annotations

import functools
import json
import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from pathlib import Path, PureWindowsPath
from typing import Any

import jinja2

from labctl.common import units
from labctl.common.errors import LabctlError
from labctl.common.lazy import xr
from labctl.common.version import VERSION
from labctl.datasets import SUMMARY
from labctl.db import Database, DatasetRecord, RunRecord
from labctl.drivers import DRIVERS
from labctl.views.picture import pretty

STATIC = Path(__file__).parent / "static"

AsItStands = Callable[[Any, Database], Any]
"""Corrects the status of a run whose process has died."""


def safe_name(text: str) -> str:
    """A dataset's name as part of a file's."""
    return re.sub(r"[^\w@-]+", "_", text)[:80]


def with_sample(data: xr.Dataset, run: RunRecord) -> xr.Dataset:
    """For an export, in the formats that have a place for the name."""
    return data.assign_attrs(sample=run.sample) if run.sample else data


def title_of(run: RunRecord, dataset: DatasetRecord) -> str:
    title = f"Run {run.id}: {dataset.name}" + (f"@{dataset.revision}" if dataset.revision > 1 else "")
    title += f", sample {run.sample}" if run.sample else ""
    return f"{title} (discarded)" if run.discarded else title


def legend_of(runs: Sequence[RunRecord]) -> dict[int, str]:
    """By each run's number: its sample, and the number where that does not tell it from the others."""
    samples = {run.id: run.sample for run in runs}
    legend = {}
    for number, sample in samples.items():
        if not sample:
            legend[number] = f"run {number}"
        else:
            legend[number] = sample if list(samples.values()).count(sample) == 1 else f"{sample}, run {number}"
    return legend


def limits_of(run: RunRecord, dataset: DatasetRecord) -> list[dict[str, Any]]:
    return [entry for entry in run.expectations if entry.get("dataset") == dataset.name]


def results(datasets: Sequence[DatasetRecord]) -> list[DatasetRecord]:
    """The newest revision of each, last made first, without the files that were only read as inputs, or a summary."""
    datasets = [dataset for dataset in datasets if dataset.operation != SUMMARY] or datasets
    newest = sorted({dataset.name: dataset for dataset in datasets}.values(), key=lambda dataset: -dataset.id)
    return [
        dataset for dataset in newest if dataset.measured or "file" not in dataset.options or dataset.operation
    ] or newest


def _settings(instrument: dict[str, Any]) -> list[tuple[str, str, str]]:
    """Each setting as the run set it and as the run found it."""
    try:
        known = DRIVERS[instrument.get("driver", "")].settings
    except (LabctlError, KeyError):  # a plug-in that this computer lacks
        known = {}

    def shown(name: str, state: dict[str, Any]) -> str:
        unit = known[name].unit if name in known else ""
        if name == "compliance":
            unit = {"current": "V", "voltage": "A"}.get(state.get("mode", ""), "")
        return "" if state.get(name) is None else pretty(state[name], unit, 10)

    used, found = instrument.get("settings") or {}, instrument.get("found") or {}
    return [(name, shown(name, used), shown(name, found)) for name in used | found]


def facts(database: Database, run: RunRecord) -> dict[str, Any]:
    """The variables of the run's templates."""
    events, datasets = database.events(run.id), database.datasets(run.id)
    known = {dataset.id: dataset for dataset in datasets}
    elsewhere = {source for dataset in datasets for source in dataset.inputs} - known.keys()
    return {
        "run": run,
        "events": events,
        "warnings": [event for event in events if event.kind in ("warning", "unsafe")],
        "datasets": datasets,
        "known": known | {source: database.dataset(source) for source in elsewhere},
        "settings": {name: _settings(instrument) for name, instrument in run.instruments.items()},
    }


def _plain(value: object) -> str:
    return (
        json.dumps(value, ensure_ascii=False).replace('"', "")
        if isinstance(value, dict | list)
        else units.show(value, digits=12)
    )


def _when(time: float, form: str = "%Y-%m-%d %H:%M:%S") -> str:
    return datetime.fromtimestamp(time, UTC).astimezone().strftime(form)


@functools.cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {
        "when": _when,
        "duration": units.show_duration,
        "count": "{:,}".format,
        "plain": _plain,
        "file_name": lambda path: PureWindowsPath(path).name,  # which knows both kinds of slash
    }
    templates.globals["version"] = VERSION
    return templates


def page(template: str, **variables: Any) -> str:
    return _templates().get_template(template).render(variables).encode(errors="replace").decode()
