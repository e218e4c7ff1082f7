"""The real executor, between two real servers."""

import os
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import psycopg

from harness import Bench, Table, memory_mb, postgres_program, timed

EXECUTOR = f"{os.environ['WISEDB_BENCH_PROGRAMS']}/wisedb-executor"
TARGET = os.environ["WISEDB_BENCH_TARGET"]
COLUMNS = "id bigint, day date, amount numeric, note text"
ROWS = "SELECT * FROM source WHERE id <= {}"
SUBMIT = """INSERT INTO wisedb.queue (model, template, query, result_table, keep_result)
            SELECT 'm', 'job', %s, %s, %s FROM generate_series(1, %s) RETURNING id"""
ROUNDS = 5


@contextmanager
def executor(bench: Bench) -> Iterator[int]:
    """One VM, which is prepaid and so stays between queries. Gives the executor's process id."""
    bench.db.execute("""TRUNCATE wisedb.queue, wisedb.vms, wisedb.vm_types, wisedb.templates;
                        INSERT INTO wisedb.vm_types (name, price_per_hour, min_billed, max_vms)
                        VALUES ('node', 1, '1 h', 1);
                        INSERT INTO wisedb.latencies VALUES ('job', 'node', '1 s')""")
    bench.train("max 1 s", samples=1)
    first = bench.value(SUBMIT, "SELECT 1", None, False, 1)
    while not (vms := bench.rows("SELECT id FROM wisedb.vms")):
        time.sleep(0.01)
    command = [EXECUTOR, "--queue", "", "--target", TARGET, "--vm", str(vms[0]["id"])]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            finish(bench, first)
            yield process.pid
        finally:
            process.terminate()


def finish(bench: Bench, query: int) -> None:
    ended = bench.row("SELECT state, error FROM wisedb.wait(%s)", query)
    assert ended["state"] == "done", ended


def pipe(query: str) -> None:
    psql = [postgres_program("psql"), "-Xq"]
    with subprocess.Popen([*psql, TARGET, "-c", f"COPY ({query}) TO STDOUT"], stdout=subprocess.PIPE) as source:
        subprocess.run([*psql, "-c", "COPY landed FROM STDIN"], stdin=source.stdout, check=True)


def result_speed(bench: Bench) -> Table:
    """Times the executor's delivery of rows to an empty table, against a pipe between two psql commands.

    The queue and the target are two servers on the same machine, reached through their sockets. A row has a bigint, a
    date, a numeric and 32 characters. The executor's time runs from the insert into the queue until `wait` returns.
    Each figure is the median of five runs, taken in turns.
    """
    table: Table = [["rows", "psql, COPY into COPY", "result_table", "speed", "executor's peak memory"]]
    bench.db.execute(f"DROP TABLE IF EXISTS landed; CREATE TABLE landed ({COLUMNS})")
    with psycopg.connect(TARGET, autocommit=True) as target:
        target.execute(f"""DROP TABLE IF EXISTS source; CREATE TABLE source ({COLUMNS});
                           INSERT INTO source SELECT n, date '2020-01-01' + n % 999, round(n / 7.0, 2), md5(n::text)
                           FROM generate_series(1, 4000000) n; CREATE INDEX ON source USING brin (id)""")
        target.execute("VACUUM ANALYZE source")

    def deliver(query: str) -> None:
        finish(bench, bench.value(SUBMIT, query, "landed", False, 1))

    def measure(rows: int) -> list[float]:
        """The two ways take turns, so that a slow spell of the machine falls on both."""
        times: dict[Callable[[str], None], list[float]] = {pipe: [], deliver: []}
        for _ in range(ROUNDS):
            for way, took in times.items():
                bench.db.execute("TRUNCATE landed; CHECKPOINT")
                took.append(timed(partial(way, ROWS.format(rows))))
                assert bench.value("SELECT count(*) FROM landed") == rows
        return [statistics.median(took) for took in times.values()]

    for rows in [1_000_000, 4_000_000]:
        with executor(bench) as pid:
            piped, delivered = measure(rows)
            peak = f"{memory_mb(pid, 'VmHWM'):.1f} MB"
        table.append([f"{rows:,}", f"{piped:.2f} s", f"{delivered:.2f} s", f"{piped / delivered:.0%}", peak])
    return table


def executor_overhead(bench: Bench) -> Table:
    """Times `SELECT 1` through the executor, on a VM with one slot that is already running.

    A backlog is 1,000 of them, and its time includes queueing and placing them. The last column is the median for a
    query that comes alone. Much of the time goes into the new session that each query gets.
    """
    table: Table = [["its row goes to", "a query of a backlog", "from the insert until wait returns"]]
    bench.db.execute("DROP TABLE IF EXISTS landed; CREATE TABLE landed (n integer)")
    backlog = 1000

    def measure(result_table: str | None, keep: bool) -> list[str]:
        def run(count: int) -> None:
            queued = [row["id"] for row in bench.rows(SUBMIT, "SELECT 1 AS n", result_table, keep, count)]
            # Equal queries run in order. One long wait would keep the queue's dead rows from being pruned.
            for query in queued[49::50]:
                finish(bench, query)

        alone = []
        for _ in range(200):
            time.sleep(0.02)
            alone.append(timed(lambda: finish(bench, bench.value(SUBMIT, "SELECT 1 AS n", result_table, keep, 1))))
        times = [timed(lambda: run(backlog), 3) / backlog, statistics.median(alone)]
        return [f"{1000 * took:.1f} ms" for took in times]

    for name, result_table, keep in [("nowhere", None, False), ("a table", "landed", False), ("result", None, True)]:
        with executor(bench):
            table.append([name, *measure(result_table, keep)])
    return table


SECTIONS = [result_speed, executor_overhead]
