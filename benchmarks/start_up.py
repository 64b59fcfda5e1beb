"""How long commands take, each in a new process."""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.harness import LABCTL, SHIPPED, Row, command, listed, medians, show, timed

CHECK = ("check", SHIPPED / "bias-sweep.yaml", "--bench", SHIPPED / "bench-vcsel.yaml")
MILLION = ("--set", "step=0.012 uA", "--set", "highest=5.999996 mA")  # 333,334 currents for each of three pairs
_IMPORTS = {"`import qcodes`": "qcodes", "PyMeasure": "pymeasure.experiment", "Bluesky with ophyd": "bluesky, ophyd"}


def rows(folder: Path) -> Iterator[Row]:
    ours = {
        "`labctl --help`": (0.3, ["--help"]),
        "`labctl check` of the bias sweep": (1, CHECK),
        "`labctl check` of a million points": (1, [*CHECK, *MILLION]),
    }
    commands = {what: (*LABCTL, *words) for what, (_, words) in ours.items()}
    commands |= {name: (sys.executable, "-c", f"import {modules}") for name, modules in _IMPORTS.items()}
    times = medians({name: partial(timed, command, *words) for name, words in commands.items()}, 7)
    imports = listed({name: times[name] for name in _IMPORTS})
    for what, (most, _) in ours.items():
        ratio = times[what] / times["`import qcodes`"]
        yield Row(what, f"≤ {most}× `import qcodes`", f"{show(times[what])}: {ratio:.2f}×", imports, ratio <= most)
        imports = ""
    demo = min(timed(command, *LABCTL, "demo", "--out", folder / name) for name in ("compiling", "compiled"))
    yield Row("`labctl demo`", "< 20 s", show(demo), "", demo < 20)
