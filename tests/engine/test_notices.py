import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from labctl.common.clock import RealClock
from labctl.db import Database
from labctl.engine import runs
from labctl.engine.session import Conditions

pytest.importorskip("apprise")
SECRET = "s3cr3t-t0ken"


@pytest.fixture
def received(monkeypatch):
    notices = []

    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self):
            notices.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(500)  # a failure is what tempts a library to quote the address
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Receiver) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("LABCTL_NOTIFY", f"json://me:{SECRET}@127.0.0.1:{server.server_port}/{SECRET}")
        yield notices
        server.shutdown()


def test_a_waiting_prompt_and_the_end_are_announced_and_the_secret_is_kept(lab, received, caplog, capsys):
    caplog.set_level("DEBUG", logger="apprise")
    with lab.served(RealClock()), Database(lab.db, create=True) as database:
        lab.write("served.yaml", lab.bench.read_text().partition("simulated:")[0])
        runs.start(
            lab.plan(lab.sequence("prompt: Turn it over")), database, conditions=Conditions(operator=lambda _: 1 / 0)
        )
    assert [notice["message"].splitlines()[0].partition(":")[0] for notice in received] == ["Turn it over", "failed"]
    assert received[0]["title"].endswith("is waiting for you")
    assert SECRET not in caplog.text + "".join(capsys.readouterr())
    assert not any(SECRET.encode() in file.read_bytes() for file in lab.folder.rglob("*") if file.is_file())


def test_a_bad_address_is_refused_at_the_start_and_not_quoted(lab, monkeypatch):
    monkeypatch.setenv("LABCTL_NOTIFY", f"pigeon://{SECRET}")
    result = lab.cli("run", lab.sequence("wait: 1 s"), "--bench", lab.bench, "--sim")
    assert (result.exit_code, result.stderr) == (2, "LABCTL_NOTIFY: Apprise does not know address number 1\n")
