"""Measures labctl beside its peers, and prints the table of docs/figures.md: python -m benchmarks [NAMES]"""

import argparse
import importlib
import os
import platform
import re
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

import psutil

from benchmarks.harness import Row

GROUPS = ("points", "real_time", "dialogue", "wire", "loading", "reading", "processing", "start_up", "scale")
# These are slow, and each prints its own figures.
BY_NAME = (
    "soak",
    "faulty_links",
    "histories",
    "long_queue",
    "flying_scan",
    "cmrr_coverage",
    "false_alarms",
    "probe_solver",
)
FIGURES = Path(__file__).parents[1] / "docs" / "figures.md"
_HEAD = "| What | Target | labctl | Beside it | Holds |\n|---|---|---|---|---|"
_TABLE = re.compile(r"^\| What \| Target .*?^Measured on .*?$", re.MULTILINE | re.DOTALL)


def line(row: Row) -> str:
    return "| " + " | ".join([*row[:-1], "yes" if row.holds else "**no**"]) + " |"


def hardware(load: float) -> str:
    described = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", described.read_text(encoding="utf-8")) if described.exists() else None
    libraries = ", ".join(f"{name} {version(name)}" for name in ("QCoDeS", "PyMeasure", "Bluesky", "scikit-rf"))
    return (
        f"Measured on {os.cpu_count()} cores of {model[1] if model else platform.processor()} with "
        f"{psutil.virtual_memory().total / 2**30:.0f} GB, {platform.system()}, Python {platform.python_version()}, "
        f"{libraries}; load average {load:.1f} at the start."
    )


def with_table(page: str, table: str) -> str:
    page, found = _TABLE.subn(lambda _: table, page)
    if found != 1:
        raise RuntimeError("the page must hold the table once")
    return page


def measure(groups: list[str], scratch: Path) -> str:
    lines, load = [_HEAD], psutil.getloadavg()[0]
    print(_HEAD, flush=True)
    for name in groups:
        with tempfile.TemporaryDirectory(dir=scratch, ignore_cleanup_errors=True) as folder:
            for row in importlib.import_module(f"benchmarks.{name}").rows(Path(folder)):
                lines.append(line(row))
                print(lines[-1], flush=True)
    lines.append(f"\n{hardware(load)}")
    print(lines[-1])
    return "\n".join(lines)


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default {', '.join(GROUPS)}; only by name {', '.join(BY_NAME)}")
    parser.add_argument("--write", action="store_true", help="put the table into docs/figures.md")
    arguments = parser.parse_args()
    names = arguments.names or GROUPS
    if unknown := set(names) - {*GROUPS, *BY_NAME}:
        parser.error(f"there is no benchmark '{min(unknown)}'; there are {', '.join((*GROUPS, *BY_NAME))}")
    groups = [name for name in GROUPS if name in names]
    if arguments.write and len(groups) < len(GROUPS):
        parser.error("--write needs the whole table: give no names")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        # Every side starts from compiled modules, as after an install; and no run meets the user's locks or notices.
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        os.environ.setdefault("PYTHONPYCACHEPREFIX", f"{scratch}/compiled")
        os.environ |= {"LABCTL_STATE": scratch, "LABCTL_NOTIFY": ""}
        if groups:
            table = measure(groups, Path(scratch))
            if arguments.write:
                FIGURES.write_text(with_table(FIGURES.read_text(encoding="utf-8"), table), encoding="utf-8")
        slow = [subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]) for name in BY_NAME if name in names]
    return max((finished.returncode for finished in slow), default=0)


if __name__ == "__main__":
    sys.exit(main())
