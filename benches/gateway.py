"""The gateway, between real clients, a primary and a standby, all on one machine."""

import random
import re
import statistics
import subprocess
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial

import psycopg

import tpch
from gateway_site import Site, login, site
from harness import Bench, Table, memory_mb, postgres_program, timed

ROUNDS = 5
MOVED = "/* wisedb: replica */"
# The statements that the estimates were tuned on came from the seeds below 100.
SEEDS = [101, 102]
STATEMENTS = 150


def psql(connection: str, *arguments: str) -> list[str]:
    return [postgres_program("psql"), "-Xq", "-v", "ON_ERROR_STOP=1", connection, *arguments]


def in_turns(ways: Mapping[str, Callable[[], float]], rounds: int) -> dict[str, float]:
    """Each way's median. They take turns, so that a slow spell of the machine falls on all."""
    figures = [{name: way() for name, way in ways.items()} for _ in range(rounds)]
    return {name: statistics.median(each[name] for each in figures) for name in ways}


def pgbench(port: int, *arguments: object) -> str:
    command = [postgres_program("pgbench"), *map(str, arguments), login(port)]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def gateway_light(_: Bench) -> Table:
    def rate(port: int, clients: int, mode: str) -> float:
        report = pgbench(port, "-nS", "-T", 4, "-c", clients, "-j", min(clients, 2), "-M", mode)
        return float(re.findall(r"^tps = ([\d.]+)", report, re.MULTILINE)[0])

    table: Table = [["clients", "protocol", "direct", "PgBouncer", "gateway", "share of PgBouncer's"]]
    with site() as home, home.gateway() as (gateway, _pid), home.pgbouncer() as pgbouncer:
        pgbench(home.port, "-i", "-s", 5)
        home.db.execute("CHECKPOINT")
        ports = {"direct": home.port, "pgbouncer": pgbouncer, "gateway": gateway}
        for clients in [1, 32]:
            for mode in ["simple", "prepared"]:
                rates = in_turns({name: partial(rate, port, clients, mode) for name, port in ports.items()}, ROUNDS)
                share = f"{rates['gateway'] / rates['pgbouncer']:.0%}"
                table.append([clients, mode, *(f"{each:,.0f}" for each in rates.values()), share])
    return table


def added_time(home: Site) -> Table:
    def run(client: psycopg.Connection[tuple[object, ...]]) -> float:
        time.sleep(0.02)
        return timed(lambda: client.execute(f"{MOVED} SELECT count(*) FROM wide WHERE n = %s", [7]).fetchall())

    def run_first(port: int) -> float:
        with psycopg.connect(login(port)) as client:
            return run(client)

    table: Table = []
    with home.gateway() as (port, _), psycopg.connect(login(home.port)) as direct, psycopg.connect(login(port)) as via:
        for name, ways in [
            ("a statement that moves", {"direct": partial(run, direct), "gateway": partial(run, via)}),
            ("a session's first", {"direct": partial(run_first, home.port), "gateway": partial(run_first, port)}),
        ]:
            before, after = (1000 * took for took in in_turns(ways, 200).values())
            table.append([name, f"{before:.1f} ms", f"{after:.1f} ms", f"{after - before:.1f} ms more", ""])
    assert home.value("SELECT count(*) FROM wisedb.queue WHERE state = 'done'") == 400
    return table


def read_rate(connection: str, most_mb_a_second: float) -> float:
    """In MB a second. The reader never makes up for time that it has had to wait."""
    command = psql(connection, "-c", f"{MOVED} COPY (SELECT wide.* FROM generate_series(1, 10), wide) TO STDOUT")
    started, total = time.perf_counter(), 0
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        while process.stdout and (size := len(process.stdout.read(1 << 20))):
            total += size
            time.sleep(size / 1e6 / most_mb_a_second)
    assert total > 1e9
    return total / 1e6 / (time.perf_counter() - started)


def large_results(home: Site, standby: str) -> Table:
    table: Table = []
    for name, most in [("1 GB to a fast reader", float("inf")), ("1 GB to a slow reader", 50.0)]:
        with home.gateway() as (port, pid):
            ways = {"direct": partial(read_rate, standby, most), "gateway": partial(read_rate, login(port), most)}
            direct, through = in_turns(ways, 3).values()
            rates = [f"{direct:.0f} MB/s", f"{through:.0f} MB/s", f"{through / direct:.0%} of the rate"]
            table.append([name, *rates, f"{memory_mb(pid, 'VmHWM'):.0f} MB"])
    assert home.value("SELECT count(*) FROM wisedb.queue WHERE state = 'done' AND row_count > 1") == 6
    return table


def idle_clients(home: Site) -> Table:
    with home.gateway() as (port, pid), ExitStack() as clients:
        for _ in range(1000):
            client = clients.enter_context(psycopg.connect(login(port), autocommit=True))
            client.execute("SELECT * FROM wide WHERE n < 500").fetchall()
        return [["1,000 idle clients", "", "", "", f"{memory_mb(pid, 'VmHWM'):.0f} MB"]]


def gateway_costs(_: Bench) -> Table:
    with site("max_connections = 1100") as home:
        home.db.execute("""SET ROLE analyst; CREATE TABLE wide (n integer PRIMARY KEY, note text);
                           INSERT INTO wide SELECT n, repeat(md5(n::text), 6) FROM generate_series(1, 510000) n;
                           RESET ROLE""")
        home.db.execute("VACUUM ANALYZE")
        with home.standby() as standby:
            rows = added_time(home) + large_results(home, standby) + idle_clients(home)
    return [["work", "direct", "gateway", "difference", "gateway's peak memory"], *rows]


def catalog_statements(connection: str) -> list[str]:
    """What psql asks for its listings, and each view of the information schema that a tool might sync."""
    listings = [r"\d+ lineitem", r"\dt+", r"\di+", r"\dfS+", r"\dTS+", r"\doS", r"\dp", r"\dn+", r"\du", r"\l", r"\dx"]
    command = psql(connection, "-E", *(f"--command={listing}" for listing in listings))
    echoed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    views = "columns tables views routines parameters key_column_usage table_constraints column_privileges".split()
    asked: list[str] = re.findall(r"QUERY \*+/?\n(.*?)\n/?\*{5}", echoed, re.DOTALL)
    return asked + [f"SELECT * FROM information_schema.{view}" for view in views]


def first_sight(home: Site, seed: int) -> list[tuple[float, bool]]:
    """Each statement's seconds at home, and whether it moved."""
    draw = random.Random(seed)
    # The alias keeps any two from sharing a fingerprint.
    made_up = [tpch.statement(draw, f"measure_{seed}_{n}") for n in range(STATEMENTS)]
    statements = made_up + catalog_statements(login(home.port))
    draw.shuffle(statements)
    runs, count = [], "SELECT count(*) FROM wisedb.queue"
    with (
        home.gateway() as (port, _),
        psycopg.connect(login(home.port), autocommit=True) as direct,
        psycopg.connect(login(port), autocommit=True) as through,
    ):
        for sql in statements:
            took, queued = timed(partial(direct.execute, sql)), home.value(count)
            through.execute(sql)
            runs.append((took, home.value(count) > queued))
    return runs


def gateway_first_sight(_: Bench) -> Table:
    with site("jit = on") as home:
        tpch.load(psql(login(home.port)))
        with home.standby():
            runs = [run for seed in SEEDS for run in first_sight(home, seed)]
    table: Table = [["statements", "count", "moved", "share that moved", "share of their time that moved"]]
    lighter = [(f"of those, under {most} s", 0.0, most) for most in [0.5, 0.1]]
    for name, least, most in [("heavy: 1 s or more", 1, 1e9), ("light: under 1 s", 0, 1), *lighter]:
        band = [(took, has_moved) for took, has_moved in runs if least <= took < most]
        moved = [took for took, has_moved in band if has_moved]
        shares = [len(moved) / len(band), sum(moved) / sum(took for took, _ in band)]
        table.append([name, len(band), len(moved), *(f"{share:.1%}" for share in shares)])
    return table


SECTIONS = [gateway_light, gateway_costs, gateway_first_sight]
