"""Follows docs/extending.md in a scratch folder."""

import os
import re
import subprocess
import sys
import tomllib
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from labctl.common.errors import InputError
from labctl.common.registry import Registry

PAGE = (Path(__file__).parents[1] / "docs" / "extending.md").read_text(encoding="utf-8")
FILES = dict(re.findall(r"```\w+\n# (\S+)\n(.*?)```", PAGE, re.DOTALL))


def install(lab, name, groups):
    """What pip would leave."""
    lab.write(f"{name}-1.0.dist-info/METADATA", f"Name: {name}\nVersion: 1.0\n")
    sections = (f"[{group}]\n" + "".join(f"{k} = {v}\n" for k, v in points.items()) for group, points in groups.items())
    lab.write(f"{name}-1.0.dist-info/entry_points.txt", "".join(sections))


def test_the_commands_of_the_page(lab):
    can_borrow = find_spec("pymeasure") and find_spec("qcodes")
    for name, text in FILES.items():
        lab.write(name, text)
    for line in re.findall(r"^labctl (.*)", PAGE, re.MULTILINE):
        if can_borrow or "bench-lent" not in line:
            assert lab.cli(*line.split()).exit_code == 0
    np.testing.assert_allclose(lab.load("iv")["psu.current"], [0.01, 0.02, 0.03])
    assert lab.load("load", 1)["mean"] == pytest.approx(100, rel=1e-3)
    assert lab.load("rest", 1)["current"] == pytest.approx(4e-3 * 0.9**3)  # the first below 1 mW into 100 ohm


def test_the_plug_ins_and_the_fixture(lab):
    for name in ("acme_labctl.py", "test_oven.py"):
        lab.write(name, FILES[name])
    install(lab, "acme_labctl", tomllib.loads(FILES["pyproject.toml"])["project"]["entry-points"])
    environment = os.environ | {"PYTHONPATH": str(lab.folder), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    done = subprocess.run([sys.executable, "-m", "pytest", "-q"], env=environment, capture_output=True, text=True)
    assert "1 passed" in done.stdout, done.stdout


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("absent_module:Driver", "ModuleNotFoundError"),
        ("quitting_module:Driver", "SystemExit: no licence"),
        ("json:Driver", "AttributeError"),
        ("json:JSONDecoder", "does not derive from a driver class"),
    ],
)
def test_a_broken_plug_in_harms_only_itself(lab, monkeypatch, target, message):
    lab.write("quitting_module.py", "raise SystemExit('no licence')")
    install(lab, "shoddy", {"labctl.drivers": {"bad": target, "good": "labctl.drivers.stages.pi_c863:PiC863"}})
    monkeypatch.syspath_prepend(lab.folder)
    drivers = Registry("driver", "labctl.drivers", "labctl.drivers")
    with pytest.raises(InputError, match=f"'bad', a plug-in from shoddy, is broken: .*{message}"):
        drivers.find("bad")
    assert dict(drivers.items()) == {"good": drivers.find("good")}
