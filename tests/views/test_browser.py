"""`labctl serve` as a process, seen through Chromium."""

import os
import shutil
import subprocess
import sys

import pytest

from labctl.db import Database
from support.store import start, sweep

CHROMIUM = shutil.which("chromium")
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-first-run"]
MARKUP = "<img src=x><b>iv</b>"

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")


@pytest.fixture
def server(tmp_path):
    command = [sys.executable, "-m", "labctl", "serve", "--port", "0", "--db", tmp_path / "lab.db"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        yield process
        process.kill()


@pytest.fixture
def page():
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        root = hasattr(os, "geteuid") and os.geteuid() == 0
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET, chromium_sandbox=not root)
        yield browser.new_page(viewport={"width": 390, "height": 800})
        browser.close()


def test_a_run_is_followed_from_before_its_database_exists(tmp_path, server, page):
    url, asked, faults = server.stdout.readline().strip(), [], []
    assert url.startswith("http://127.0.0.1:")
    page.on("request", lambda request: asked.append(request.url))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    dots = page.locator(".scatterlayer .point")

    page.goto(url)
    page.get_by_text("No runs yet").wait_for()
    with Database(tmp_path / "lab.db", create=True) as database:
        writer = start(database, name=MARKUP)
        sweep(writer, range(3), MARKUP)
        page.locator("#active a").click()
        dots.nth(2).wait_for()
        assert dots.count() == 3

        sweep(writer, range(3, 7), MARKUP)
        writer.update(message="waiting for the operator: move the cable")
        dots.nth(6).wait_for()
        assert "move the cable" in page.get_by_role("alert").inner_text()
        assert "7 of 10 points" in page.inner_text("#heading")
        sweep(start(database), range(5), MARKUP)
    assert (page.inner_text("#tabs").strip(), page.locator("main img").count()) == (MARKUP, 0)
    assert "SIMULATED" in page.text_content("#panels")
    assert page.evaluate("document.documentElement.scrollWidth") <= 390

    page.goto(url)
    for box in page.get_by_role("checkbox").all():
        box.check()
    page.get_by_text("Overlay ticked runs").click()
    dots.nth(11).wait_for()
    assert page.locator("#legend span").all_inner_texts() == ["run 2 (simulated)", "run 1 (simulated)"]
    page.select_option("[name=scale]", "log")
    dots.nth(10).wait_for(state="detached")  # the two points at zero current
    assert not faults
    assert all(address.startswith(url) for address in asked)

    server.kill()
    page.get_by_text("Not updated since").wait_for()
