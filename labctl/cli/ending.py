"""Says how a run ended."""

import dataclasses
from pathlib import Path

from labctl.cli.base import echo, print_json, say, summary_lines, verdict_line, warn
from labctl.common.errors import LabctlError
from labctl.common.writing import write_files
from labctl.engine.outcome import Outcome

_INTERNAL = ("bad_input", "stop_reason", "refused", "database")


def print_verdicts(verdicts: list[dict[str, object]]) -> None:
    for verdict in verdicts:
        echo(verdict_line(verdict))


def report(outcome: Outcome, as_json: bool, junit: Path | None = None) -> None:
    """Print how a run ended, and exit with its status."""
    status = outcome.exit_status
    if junit:
        from labctl.formats.junit import junit_text

        try:
            text = junit_text(outcome.name, outcome.status, outcome.message, outcome.expectations, outcome.simulated)
            write_files([(junit, text)], overwrite=True)
        except (LabctlError, OSError) as error:  # it must not hide how the run ended
            outcome.warnings.append(f"{junit} was not written: {error}")
            warn(outcome.warnings[-1])
            status = status or 1
    unfinished = outcome.status in ("failed", "stopped")
    if unfinished:
        say(outcome.message)
    try:
        if as_json:
            print_json({key: value for key, value in dataclasses.asdict(outcome).items() if key not in _INTERNAL})
        else:
            print_verdicts(outcome.expectations)
            for line in summary_lines(outcome.summary):
                echo(f"  {line}")
            hint = f"labctl {'resume' if unfinished else 'show'} {outcome.run}"
            if outcome.database:
                hint += f' --db "{outcome.database}"'
            state = "missed an expectation" if outcome.status == "missed" else outcome.status
            echo(f"run {outcome.run} {state}; '{hint}' {'continues' if unfinished else 'shows'} it")
    except OSError:  # the terminal has closed
        pass
    raise SystemExit(status)
