"""Shows a run as it goes, and how it ended."""

import dataclasses
import math
import time

import click
import rich.console
import rich.progress

from labctl.cli.base import print_json, say
from labctl.common.units import show_duration
from labctl.engine.events import Event, Progress
from labctl.engine.session import Outcome

_LOG_EVERY = 30.0  # seconds between lines of progress where there is no terminal
_STYLES = {
    "warning": "yellow",
    "retry": "yellow",
    "gap": "yellow",
    "paused": "yellow",
    "prompt": "bold",
    "unsafe": "bold red",
}


class Console:
    """An observer. It writes to standard error."""

    def __init__(self) -> None:
        self._console = rich.console.Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
        self._bar = rich.progress.Progress(
            rich.progress.BarColumn(bar_width=20),
            rich.progress.TextColumn("{task.description}", markup=False),
            console=self._console,
            transient=True,
            auto_refresh=False,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._task = self._bar.add_task("")
        self._prompting = False
        self._logged = -math.inf

    def __call__(self, news: Event | Progress) -> None:
        if isinstance(news, Event):
            self._event(news)
        elif not self._prompting and (news.planned or news.seconds_left):
            self._progress(news)

    def _progress(self, progress: Progress) -> None:
        text = f"{progress.points:,} of {progress.planned:,} points, {show_duration(progress.seconds_left)} left"
        if self._console.is_terminal:
            self._bar.start()
            text += f"  {progress.position}"
            self._bar.update(
                self._task, completed=progress.points, total=progress.planned, description=text, refresh=True
            )
        elif time.monotonic() - self._logged > _LOG_EVERY:
            self._logged = time.monotonic()
            self._console.print(text)

    def _event(self, event: Event) -> None:
        self._prompting = event.kind in ("prompt", "safe", "finished")
        if self._prompting and self._bar.live.is_started:
            self._bar.stop()
        if event.kind == "prompt":
            self._console.bell()
            text = f"\nThe sources are off. {event.message}\nPress Enter when that is done, or Ctrl-C to stop."
        elif event.kind in ("started", "resumed"):
            text = f"run {event.run} {event.kind}: {event.message}"
        elif event.kind in ("answered", "finished"):
            return
        else:
            text = f"{'simulated operator' if event.kind == 'operator' else event.kind}: {event.message}"
        self._console.print(text, style=_STYLES.get(event.kind))


def print_verdicts(verdicts: list[dict[str, object]]) -> None:
    for verdict in verdicts:
        click.echo(f"{'met' if verdict['passed'] else 'MISSED'}: {verdict['name']}: {verdict['message']}")


def report(outcome: Outcome, as_json: bool) -> None:
    """Print how a run ended, and exit with its status."""
    if outcome.status in ("failed", "stopped"):
        say(outcome.message)
    try:
        if as_json:
            print_json({key: value for key, value in dataclasses.asdict(outcome).items() if key != "bad_input"})
        else:
            print_verdicts(outcome.expectations)
            unfinished = outcome.status in ("failed", "stopped")
            hint = f"labctl {'resume' if unfinished else 'show'} {outcome.run}"
            state = "missed an expectation" if outcome.status == "missed" else outcome.status
            click.echo(f"run {outcome.run} {state}; '{hint}' {'continues' if unfinished else 'shows'} it")
    except OSError:  # the terminal has closed
        pass
    raise SystemExit(outcome.exit_status)
