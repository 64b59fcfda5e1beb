"""A raw TCP socket."""

import socket

from labctl.sim_instruments.server import HOST, Server, receive
from labctl.sim_instruments.session import Sessions


class RawSocket(Server):
    def __init__(self, sessions: Sessions) -> None:
        self._sessions = sessions
        super().__init__(self._converse)
        self.address = f"TCPIP::{HOST}::{self.port}::SOCKET"

    def _converse(self, connection: socket.socket) -> None:
        session = self._sessions(connection.sendall)
        session.greet()
        while data := receive(connection):
            session.feed(data)
