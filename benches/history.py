"""Reading server logs, and advice from a history."""

import json
import random
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import partial

import uncertain
from harness import Bench, Table, marked, percent, timed


def stderr(time: str, message: str) -> str:
    return f"{time}:10.0.0.7(51234):app@sales:[4711]:LOG:  " + message.replace("\n", "\n\t") + "\n"


def csvlog(time: str, message: str) -> str:
    return f'{time},"app","sales",4711,"10.0.0.7",65ba.7,1,"SELECT",{time},3/0,0,LOG,00000,"{message}",,,,,,,,,"psql"\n'


def jsonlog(time: str, message: str) -> str:
    return (
        json.dumps({"timestamp": time, "user": "app", "pid": 4711, "error_severity": "LOG", "message": message}) + "\n"
    )


def syslog(time: str, message: str) -> str:
    lines = f"{time} LOG:  {message}".replace("\n", "\n#011").split("\n")
    return "".join(f"Jan 31 18:00:00 db postgres[4711]: [5-{n}] {line}\n" for n, line in enumerate(lines, 1))


def docker(time: str, message: str) -> str:
    lines = stderr(time, message).splitlines(keepends=True)
    return "".join(
        json.dumps({"log": line, "stream": "stderr", "time": "2024-01-31T18:00:00Z"}) + "\n" for line in lines
    )


def made_up_log(record: Callable[[str, str], str], megabytes: int) -> bytes:
    """One statement in a hundred is a report, and the rest are trivial."""
    rng, clock, records, size = random.Random(0), datetime(2024, 1, 1), [], 0
    while size < megabytes * 1_000_000:
        clock += timedelta(seconds=rng.expovariate(1))
        if rng.random() < 0.01:
            text, took = f"SELECT sum(x)\nFROM facts{rng.randrange(20)}\nWHERE day = {rng.randrange(365)}", 60_000
        else:
            text, took = f"SELECT status\nFROM orders WHERE id = {rng.randrange(10**6)}", 1
        time = clock.isoformat(" ", "milliseconds") + " CET"
        records.append(record(time, f"duration: {took * rng.lognormvariate(0, 0.5):.3f} ms  statement: {text}"))
        size += len(records[-1])
    return "".join(records).encode()


def log_speed(bench: Bench) -> Table:
    """Times `read_log` and `advise` on made-up logs.

    One statement in a hundred is a report of about a minute, and the rest are trivial. The time for `read_log` is the
    median of three runs, and includes storing the rows in a table. Most of `advise`'s time goes into finding each
    statement's template. `docker` is stderr in a file of the `json-file` driver.
    """
    table: Table = [["format", "read_log, 25 MB", "read_log, 100 MB", "statements in 100 MB", "advise on those"]]
    bench.db.execute("INSERT INTO wisedb.vm_types (name, price_per_hour, boot_time) VALUES ('v', 1, '1 min')")
    bench.db.execute("CREATE TEMP TABLE log (file bytea); ALTER TABLE log ALTER file SET STORAGE EXTERNAL")
    for record in [stderr, csvlog, jsonlog, syslog, docker]:
        table.append([record.__name__])
        for megabytes in [25, 100]:
            bench.db.execute("TRUNCATE log")
            with bench.db.cursor().copy("COPY log FROM STDIN (FORMAT binary)") as copy:
                copy.write_row([made_up_log(record, megabytes)])
            read = "DROP TABLE IF EXISTS runs; CREATE TEMP TABLE runs AS SELECT r.* FROM log, wisedb.read_log(file) r"
            table[-1].append(f"{timed(partial(bench.db.execute, read), 3):.1f} s")
        advising = timed(lambda: bench.rows("SELECT * FROM wisedb.advise('runs')"))
        table[-1] += [f"{bench.value('SELECT count(*) FROM runs'):,}", f"{advising:.1f} s"]
    return table


def advice_on_bursts(bench: Bench) -> Table:
    """Times `advise` on queries that all start within one second, and take 1 to 25 s each.

    There are 20 templates, and a VM type with four slots and no cap. Each time is the median of three runs.
    """
    table: Table = [["rows", "advise"]]
    bench.db.execute("INSERT INTO wisedb.vm_types (name, price_per_hour, boot_time, slots) VALUES ('v', 1, '2 min', 4)")
    bench.db.execute("CREATE TEMP TABLE runs (at timestamptz, duration interval, query text)")
    for rows in [2_000, 20_000, 200_000]:
        bench.db.execute("TRUNCATE runs; SELECT setseed(0)")
        bench.db.execute(
            """INSERT INTO runs
               SELECT timestamptz '2024-01-01' + random() * interval '1 s',
                      (1 + mod(n, 20) + 5 * random()) * interval '1 s', 'TABLE t' || mod(n, 20)
               FROM generate_series(1, %s) n""",
            (rows,),
        )
        advising = timed(lambda: bench.rows("SELECT * FROM wisedb.advise('runs')"), 3)
        table.append([f"{rows:,}", f"{advising:.1f} s"])
    return table


def advice_on_traces(bench: Bench) -> Table:
    header = ["trace", "slots", "boot", "95% within", "fixed fleet", "threshold", "timetable", "wisedb"]
    table: Table = [[*header, "against the fixed fleet", "against the better of the next two", "wisedb's most VMs"]]
    for trace in [uncertain.redshift, uncertain.snowset]:
        uncertain.set_history(bench, trace(bench)[2])
        for machine in [(1, "1 min", "1 min"), (4, "1 min", "1 min"), (8, "5 min", "10 min")]:
            bench.db.execute("TRUNCATE wisedb.vm_types")
            bench.db.execute(
                """INSERT INTO wisedb.vm_types (name, price_per_hour, slots, boot_time, min_billed)
                   VALUES ('v', 1, %s, %s, %s)""",
                machine,
            )
            _, *rows = bench.rows("SELECT * FROM wisedb.advise('runs')")
            costs = [marked(f"{row['monthly_cost']:,.0f}", row) for row in rows]
            fixed, *scalers, ours = (row["total_cost"] for row in rows)
            gaps = [percent(ours, rival, 0) for rival in [fixed, min(scalers)]]
            deadline = rows[0]["goal"].removeprefix("percentile 0.95 within ").removesuffix(", hard")
            table.append([trace.__name__, *machine[:2], deadline, *costs, *gaps, rows[-1]["vms"]])
    return table


SECTIONS = [log_speed, advice_on_bursts, advice_on_traces]
