"""A primary that is home and queue at once, with a standby from the provisioner, a gateway and PgBouncer."""

import os
import shutil
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psycopg

from harness import postgres_program

PROGRAMS = Path(os.environ["WISEDB_BENCH_PROGRAMS"])
FOLDER = Path(os.environ["WISEDB_STAGE"]) / "gateway-home"
PASSWORD = os.urandom(16).hex()
SET_UP = f"""
    CREATE EXTENSION wisedb;
    CREATE ROLE runner LOGIN REPLICATION PASSWORD '{PASSWORD}';
    CREATE ROLE analyst LOGIN PASSWORD '{PASSWORD}';
    GRANT CREATE ON SCHEMA public TO analyst;
    SELECT wisedb.grant_access('runner', 'execute');
    INSERT INTO wisedb.vm_types (name, price_per_hour, max_vms, slots) VALUES ('standby', 1, 1, 2);
    INSERT INTO wisedb.latencies VALUES ('any', 'standby', '10 s');
    SELECT wisedb.train('m', wisedb.max_goal('5 min'), samples => 100)"""


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


def until(holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + 600
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def is_open(port: int) -> bool:
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


def login(port: int, user: str = "analyst") -> str:
    return f"host=127.0.0.1 port={port} dbname=postgres user={user} password={PASSWORD} sslmode=disable"


def shell(script: str, *arguments: object) -> None:
    subprocess.run(["bash", "-c", f"source scripts/common.sh; {script}", "bash", *map(str, arguments)], check=True)


@contextmanager
def running(*command: object, **variables: str) -> Iterator[int]:
    """Gives its process id."""
    with subprocess.Popen(list(map(str, command)), env=os.environ | variables, stderr=subprocess.DEVNULL) as process:
        try:
            yield process.pid
        finally:
            process.terminate()


class Site:
    def __init__(self, port: int) -> None:
        self.port = port
        self.db: psycopg.Connection[tuple[Any, ...]] = psycopg.connect(host=str(FOLDER), port=port, autocommit=True)

    def value(self, sql: str) -> Any:
        return self.db.execute(sql).fetchall()[0][0]

    @contextmanager
    def standby(self) -> Iterator[str]:
        """Keeps one up, and gives the connection string that reaches it directly."""
        self.db.execute("CHECKPOINT")
        self.db.execute("INSERT INTO wisedb.min_fleet (model, vms) VALUES ('m', 1)")
        local = {"LOCAL_DIR": f"{FOLDER}-standbys", "LOCAL_USER": "nobody", "LOCAL_BINDIR": postgres_program("")}
        variables = {f"WISEDB_{name}": value for name, value in local.items()}
        with running(PROGRAMS / "wisedb-provisioner", WISEDB_QUEUE=login(self.port, "runner"), **variables):
            address = "SELECT max(address) FROM wisedb.vms WHERE state = 'ready'"
            until(lambda: self.value(address))
            yield f"{self.value(address)} dbname=postgres user=analyst"

    @contextmanager
    def gateway(self) -> Iterator[tuple[int, int]]:
        """A new one with its default flags. Gives its port and process id."""
        port = free_port()
        flags = ["--listen", f"127.0.0.1:{port}", "--home", f"host=127.0.0.1 port={self.port}", "--model", "m"]
        with running(PROGRAMS / "wisedb-gateway", *flags, WISEDB_QUEUE=login(self.port, "runner")) as pid:
            until(lambda: is_open(port))
            yield port, pid

    @contextmanager
    def pgbouncer(self) -> Iterator[int]:
        """In session mode, with room for every client. Gives its port."""
        port, settings, users = free_port(), FOLDER / "pgbouncer.ini", FOLDER / "users.txt"
        users.write_text(f'"analyst" "{PASSWORD}"\n')
        settings.write_text(
            f"[databases]\n* = host=127.0.0.1 port={self.port}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n"
            f"listen_port = {port}\nunix_socket_dir =\nauth_type = scram-sha-256\nauth_file = {users}\n"
            "pool_mode = session\ndefault_pool_size = 100\nlog_connections = 0\nlog_disconnections = 0\n"
        )
        with running(os.environ["PGBOUNCER"], *(["-u", "nobody"] if os.geteuid() == 0 else []), settings):
            until(lambda: is_open(port))
            yield port


@contextmanager
def site(*settings: str) -> Iterator[Site]:
    port = free_port()
    shutil.rmtree(FOLDER, ignore_errors=True)
    shell('cp -a "$WISEDB_STAGE/template" "$1"', FOLDER)
    rules = [f"host {databases} all 127.0.0.1/32 scram-sha-256\n" for databases in ["all", "replication"]]
    (FOLDER / "pg_hba.conf").write_text("".join(["local all postgres trust\n", *rules]))
    shell('start_cluster "$@"', FOLDER, "listen_addresses = '127.0.0.1'", f"port = {port}", *settings)
    try:
        found = Site(port)
        with found.db:
            found.db.execute(SET_UP)
            yield found
    finally:
        shell('as_server_user "$WISEDB_PG_BIN/pg_ctl" -s -D "$1" -m immediate stop', FOLDER)
