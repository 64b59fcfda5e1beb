"""Stand-ins for an instrument at the wire, for testing drivers."""

import contextlib
import re
import socket
import threading


class Wire:
    """A transport whose replies come from `answer(message)`: text, bytes or None. Pass it as `transport=`."""

    def __init__(self):
        self.sent = []
        self._pending = b""

    def __call__(self):
        return self

    def write(self, data):
        message = data.decode("latin-1").rstrip("\r\n")
        self.sent.append(message)
        reply = self.answer(message)
        self._pending += reply.encode() + b"\n" if isinstance(reply, str) else reply or b""

    def read_line(self, timeout):
        return self.read_exactly(self._pending.find(b"\n") + 1 or len(self._pending) + 1, timeout)

    def read_exactly(self, count, timeout):
        if len(self._pending) < count:
            raise TimeoutError("timed out")
        data, self._pending = self._pending[:count], self._pending[count:]
        return data

    def discard(self):
        self._pending = b""

    close = discard


class Transcript(Wire):
    """Expects exactly these (message, reply) pairs, in order."""

    def __init__(self, *exchanges):
        super().__init__()
        self.remaining = list(exchanges)

    def answer(self, message):
        expected, reply = self.remaining.pop(0)
        assert message == expected
        return reply


class Panel(Wire):
    """Remembers `HEADER value` and answers `HEADER?`. A value may be a function; `on[header]` sees each write."""

    def __init__(self, values):
        super().__init__()
        self.values = {"*ESR": "0", "SYST:ERR": '0,"No error"', **values}
        self.on = {}
        self.writes = []

    def answer(self, message):
        replies = [reply for part in message.split(";") if (reply := self._run(part)) is not None]
        return replies[0] if len(replies) == 1 else ";".join(replies) or None

    def written(self, header):
        return [value for name, value in self.writes if name == header]

    def _run(self, command):
        header, asked, value = re.fullmatch(r"(\d?[A-Z*:]+(?:\d:[A-Z:]+)?)(\??) ?(.*)", command).groups()
        if asked:
            reply = self.values[header]
            if header == "*ESR":
                self.values[header] = "0"
            return reply() if callable(reply) else reply
        self.writes.append((header, value))
        self.values[header] = value
        self.on.get(header, lambda value: None)(value)
        return None


def block(payload):
    return b"#%d%d%s\n" % (len(str(len(payload))), len(payload), payload)


@contextlib.contextmanager
def loopback(handle):
    """The VISA address of a server that calls `handle(line, connection)` for each line that it receives."""

    def serve():
        while True:
            connection, _ = server.accept()
            with connection, connection.makefile("rb") as lines, contextlib.suppress(OSError):
                if finished.is_set():
                    return
                for line in lines:
                    handle(line.strip(), connection)

    finished = threading.Event()
    with socket.create_server(("127.0.0.1", 0)) as server:
        thread = threading.Thread(target=serve, daemon=True)
        thread.start()
        try:
            yield f"TCPIP::127.0.0.1::{server.getsockname()[1]}::SOCKET"
        finally:
            finished.set()
            socket.create_connection(server.getsockname()).close()
            thread.join(2)
