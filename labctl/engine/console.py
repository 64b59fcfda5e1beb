"""Shows a run as it goes."""

import math
import time

import rich.console
import rich.progress

from labctl.common.text import for_terminal, one_line
from labctl.common.units import show_duration
from labctl.engine.events import Event, Progress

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
            text += f"  {one_line(progress.position)}"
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
            text = f"\n{event.message}\nPress Enter when that is done, or Ctrl-C to stop."
        elif event.kind in ("started", "resumed"):
            text = f"run {event.run} {event.kind}: {event.message}"
        elif event.kind in ("answered", "finished"):
            return
        else:
            text = f"{'simulated operator' if event.kind == 'operator' else event.kind}: {event.message}"
        self._console.print(for_terminal(text), style=_STYLES.get(event.kind))
