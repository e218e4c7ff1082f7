"""Training and planning times."""

import json
import runpy

import psycopg

from harness import PAPER_GOALS, Bench, Table, cargo_bench, memory_mb, paper_latencies, timed
from quality import judged_cases

SAME_SHAPE = """
    SELECT count(*) FROM (
        SELECT (n / 4)::int, 'v0'::text, (n %% 4)::int, n, 'q0' || n %% 10, make_interval(secs => n %% 900),
               make_interval(secs => n %% 900 + 240), n %% 900 > 800
        FROM generate_series(1, %s::bigint) n OFFSET 0) rows (a, b, c, d, e, f, g, h)
    WHERE num_nonnulls(a, b, c, d, e, f, g, h) > 0"""
SCHEDULE = """
    SELECT count(*) FROM wisedb.schedule('m', %s, %s) rows (a, b, c, d, e, f, g, h)
    WHERE num_nonnulls(a, b, c, d, e, f, g, h) > 0"""


def training(bench: Bench) -> Table:
    table: Table = [["templates", "VM types", *PAPER_GOALS, "proved", "peak memory"]]
    for shape in [(5, 1), (10, 1), (15, 1), (20, 1), (10, 2), (10, 5), (10, 10), (100, 10), None]:
        bench.reconnect()
        if shape:
            bench.load(paper_latencies(*shape))
        elif bench.data:
            bench.load_clickbench("postgresql")
        else:
            continue
        goals = (
            PAPER_GOALS.values()
            if shape
            else ["max 25 min", "per-query factor 3", "average 15 min", "percentile 0.9 within 20 min"]
        )
        rows = [bench.train(goal) for goal in goals]
        times = [f"{row['training_time'].total_seconds():.1f} s" for row in rows]
        proved, memory = min(row["proved_share"] for row in rows), memory_mb(bench.db.info.backend_pid, "VmHWM")
        table.append([*(shape or ("43 (ClickBench)", 8)), *times, f"{proved:.0%}", f"{memory:.0f} MB"])
    return table


def search(_: Bench) -> Table:
    """Compares wisedb's search for optimal plans with our own implementation of the paper's.

    The paper's is given every advantage: it skips repeated states, and uses its estimate under all four goals. Both
    find the same costs. The figures are totals for twenty samples of 10 queries, and a vertex is one partial plan that
    was examined.
    """
    table: Table = [["goal", "wisedb", "wisedb's vertices", "the paper's A*", "the paper's vertices", "speed-up"]]
    for row in cargo_bench("search"):
        cells = [
            cell for side in [0, 1] for cell in [f"{row['seconds'][side] * 1e3:.1f} ms", f"{row['vertices'][side]:,}"]
        ]
        table.append([row["goal"], *cells, f"{row['seconds'][1] / row['seconds'][0]:,.0f}×"])
    return table


def against_highs(bench: Bench) -> Table:
    """Times `schedule_cost` against HiGHS, which builds and solves the same batch of 5,000 queries exactly."""
    optimum = runpy.run_path(str(bench.file("../tools/optimum.py")))["optimum"]
    table: Table = [["case", "schedule_cost", "HiGHS", "speed-up"]]
    for case in judged_cases(bench):
        if sum(case["counts"].values()) == 5000:
            ours, theirs = timed(lambda: bench.cost(case["counts"]), 21), timed(lambda: optimum(case))  # noqa: B023
            table.append([case["name"], f"{ours * 1e3:.1f} ms", f"{theirs * 1e3:,.0f} ms", f"{theirs / ours:,.0f}×"])
    return table


def batch_size(bench: Bench) -> Table:
    """The times to produce and count the rows of `schedule`, by the number of queries.

    For comparison, `generate_series` produces as many rows of the same shape. The paper's tree plans 30,000 queries in
    1.5 s.
    """
    sizes = [10_000, 30_000, 100_000, 1_000_000]
    lines: dict[str, list[float]] = {}
    memory: list[str] = []
    bench.load(paper_latencies())
    for kind, goal in PAPER_GOALS.items():
        bench.train(goal)
        for method in ["best", "tree"] if kind == "max" else ["best"]:
            times = lines.setdefault(f"{kind}, {method}", [])
            for size in sizes:
                bench.reconnect()
                workload = json.dumps(bench.uniform(size, 1)[0])
                times.append(1e3 * timed(lambda: bench.value(SCHEDULE, workload, method), 5))  # noqa: B023
                if (kind, method) == ("max", "best"):
                    memory.append(f"{memory_mb(bench.db.info.backend_pid, 'VmHWM'):.0f} MB")
    lines["generate_series"] = [1e3 * timed(lambda: bench.value(SAME_SHAPE, size), 5) for size in sizes]  # noqa: B023
    bench.plot("batch-size", ("queries", "ms"), sizes, lines)
    rows: Table = [[name, *(f"{ms:,.0f} ms" for ms in times)] for name, times in lines.items()]
    return [["", *(f"{size:,}" for size in sizes)], *rows, ["peak memory (max, best)", *memory]]


def cancelling(bench: Bench) -> Table:
    """How long a large call runs on after `statement_timeout`, as the worst of four time-outs from 0.05 to 1.5 s."""
    bench.load(paper_latencies(20, 5))
    bench.train(PAPER_GOALS["average"], samples=1000)
    counts = json.dumps({name: 500_000 for name in bench.templates})
    bench.db.execute("""CREATE TEMP TABLE input AS
        SELECT jsonb_agg(jsonb_build_object('at', n, 'latency', 100 + n % 977)) AS list
        FROM generate_series(1, 1000000) n""")
    calls = {
        "train, 100,000 samples": "train('new', 'max 15 min', samples => 100000)",
        "recommend, k = 20": "recommend('m', 20)",
        "schedule, 10,000,000 queries": f"schedule('m', '{counts}')",
        "schedule, a list of 1,000,000": "schedule('m', list)",
        "simulate, 1,000,000 arrivals": "simulate('m', list)",
    }
    table: Table = [["call", "longest time from the time-out to the error"]]
    for name, call in calls.items():
        delays = []
        for timeout in [0.05, 0.3, 0.8, 1.5]:
            bench.db.execute(f"SET statement_timeout = {timeout * 1000}")

            def attempt(sql: str = f"SELECT count(*) FROM input, wisedb.{call}") -> None:
                try:
                    bench.db.execute(sql)
                except psycopg.errors.QueryCanceled:
                    return

            delays.append(timed(attempt) - timeout)
        table.append([name, f"{max(delays) * 1e3:.0f} ms"])
    return table


SECTIONS = [training, search, against_highs, batch_size, cancelling]
