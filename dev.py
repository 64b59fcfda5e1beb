"""Sets up a checkout in .venv, with nothing but Python, and runs one of its tasks.

python dev.py demo [--out DIR]    the three measurements, on simulated instruments
python dev.py test [ARGUMENTS]    the tests
python dev.py lint                ruff, mypy and the import layers
python dev.py reference           write docs/reference from the code
python dev.py benchmarks [NAMES]  labctl beside its peers
"""

import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
SCRIPTS = VENV / ("Scripts" if sys.platform == "win32" else "bin")
PYTHON = str(SCRIPTS / "python")

# For each task: the extras that it needs, and its commands, of which the last gets the arguments.
TASKS = {
    "demo": ([], [[PYTHON, "-m", "labctl", "demo"]]),
    "test": (["test", "clients"], [[PYTHON, "-m", "pytest", "-q", "-n", "auto", "--maxprocesses", "4"]]),
    "lint": (
        ["lint", "test"],
        [
            [PYTHON, "-m", "ruff", "check", "."],
            [PYTHON, "-m", "ruff", "format", "--check", "."],
            [str(SCRIPTS / "lint-imports")],
            [PYTHON, "-m", "mypy"],
        ],
    ),
    "reference": ([], [[PYTHON, "docs/generate.py"]]),
    "benchmarks": (["benchmarks"], [[PYTHON, "-m", "benchmarks"]]),
}


def install(extras: list[str]) -> None:
    """Quick when .venv already has these extras of this pyproject.toml."""
    stamp = VENV / f"installed-{'-'.join(extras)}"
    wanted = (ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)
    if stamp.exists() and stamp.read_bytes() == wanted:
        return
    print("Installing into .venv; the first time takes a minute or two.", flush=True)
    if not VENV.exists():
        subprocess.run([sys.executable, "-m", "venv", str(VENV)], check=True)
    target = f".[{','.join(extras)}]" if extras else "."
    pip = [PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    subprocess.run([*pip, "--editable", target], cwd=ROOT, check=True)
    stamp.write_bytes(wanted)


def main(task: str = "", *arguments: str) -> int | str | None:
    if sys.version_info < (3, 11):  # noqa: UP036  this file must say so on an older one
        return "labctl needs Python 3.11 or later"
    if task not in TASKS:
        return __doc__
    extras, (*commands, last) = TASKS[task]
    try:
        install(extras)
        for command in (*commands, [*last, *arguments]):
            subprocess.run(command, cwd=None if task == "demo" else ROOT, check=True)
    except subprocess.CalledProcessError as failure:
        return failure.returncode
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
