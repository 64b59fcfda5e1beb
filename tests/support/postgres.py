"""A PostgreSQL server for tests: the one in $LABCTL_TEST_POSTGRES, or else a throwaway cluster on loopback."""

import os
import shutil
import socket
import subprocess
import tempfile
import uuid
from contextlib import contextmanager
from pathlib import Path

import pytest
import sqlalchemy as sa

PASSWORD = "only-for-tests"


@contextmanager
def postgres_server():
    """Yields the URL of a server on which databases may be created; skips the test when there is none."""
    pytest.importorskip("psycopg")
    if url := os.environ.get("LABCTL_TEST_POSTGRES"):
        yield url
        return
    programs = max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    if programs is None:
        pytest.skip("PostgreSQL is not installed")
    with tempfile.TemporaryDirectory(prefix="labctl-postgres-") as folder, socket.socket() as probe:
        user = {"user": "postgres", "group": "postgres"} if os.geteuid() == 0 else {}  # it refuses to run as root
        if user:
            shutil.chown(folder, "postgres")

        def run(program, *arguments):
            command = [programs.parent / program, "-D", "data", *arguments]
            subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL, **user)

        Path(folder, "password").write_text(PASSWORD)
        run("initdb", "--no-sync", "--no-locale", "-E", "UTF8", "-U", "labctl", "-A", "password", "--pwfile=password")
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
        probe.close()
        options = f"-p {port} -c listen_addresses=127.0.0.1 -c unix_socket_directories= -c fsync=off"
        run("pg_ctl", "-l", "log", "-o", options, "-w", "start")
        try:
            yield f"postgresql://labctl:{PASSWORD}@127.0.0.1:{port}/postgres"
        finally:
            run("pg_ctl", "-m", "immediate", "stop")


@contextmanager
def postgres_database(server):
    """Yields the URL of a new, empty database on that server, and drops it afterwards."""
    import psycopg

    name = f"labctl_test_{uuid.uuid4().hex}"
    with psycopg.connect(server, autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name}")
        try:
            yield sa.make_url(server).set(database=name).render_as_string(hide_password=False)
        finally:
            connection.execute(f"DROP DATABASE {name} WITH (FORCE)")
