"""Every command, YAML file and Python block in the manual runs; its links lead somewhere; its reference is current."""

import re
import runpy
import shlex
from pathlib import Path

import pytest

from labctl.language.bench import Bench
from labctl.language.yaml_text import parse_yaml
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```([^\n]*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def run_commands(lab, block):
    for line in block.replace("\\\n", " ").splitlines():
        program, *arguments = shlex.split(line, comments=True) or ["labctl", "--version"]
        if [program, *arguments[:1]] == ["python", "dev.py"]:  # CI itself runs these
            assert arguments[1] in runpy.run_path(str(ROOT / "dev.py"))["TASKS"]
            continue
        assert program == "labctl", line
        result = lab.cli(*arguments)
        assert result.exit_code == 0, f"{line}\n{result.output}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_page_runs(lab, page):
    lab.cli("init")
    text = page.read_text(encoding="utf-8")
    for kind, block in BLOCK.findall(text):
        named = re.match(r"[#*] (\S+\.\w+)\n", block)
        if kind == "sh":
            run_commands(lab, block)
        elif named:
            file = lab.write(named[1], block)
            if kind == "yaml" and "instruments" in parse_yaml(block, file.name, lab.folder):
                Bench(file)
            elif kind == "yaml":
                assert text.count(file.name) > 1, f"nothing on the page uses {file.name}"
        elif kind == "python":
            exec(block, {"__name__": "__main__"})
        elif kind.startswith("yaml"):
            assert kind == "yaml fragment", "a whole file begins with its name"
            assert parse_yaml(block, page.name, Path())


@pytest.mark.parametrize("page", [*PAGES, *sorted(ROOT.glob("docs/reference/*.md"))], ids=lambda page: page.name)
def test_its_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", prose):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], target


def test_the_readme_leads_to_every_page_and_the_map_to_every_sequence():
    readme, starters = ((ROOT / name).read_text(encoding="utf-8") for name in ("README.md", "docs/sequences.md"))
    assert [page for page in ROOT.glob("docs/**/*.md") if f"({page.relative_to(ROOT).as_posix()})" not in readme] == []
    assert [file for file in ROOT.glob("sequences/*.yaml") if f"`{file.name}`" not in starters] == []


def test_the_reference_is_current():
    generated = runpy.run_path(str(ROOT / "docs/generate.py"))["pages"]()
    written = {file.name: file.read_text(encoding="utf-8") for file in (ROOT / "docs/reference").iterdir()}
    assert written == generated, "run: python dev.py reference"
