"""Work that comes by the clock: what it costs once it is learned, and what the learning takes."""

import statistics
import time
from functools import cache
from pathlib import Path

from harness import Bench, Row, Table, cargo_bench, percent, timed
from worker import arrive, cpu_seconds

RIVALS = ["autoscaler", "timetable"]


@cache
def measured(data: Path) -> list[Row]:
    """A row for each stream of benches/rhythms, with each policy's total cost."""
    return cargo_bench("rhythms", data)


def streams(bench: Bench) -> list[Row]:
    return measured(bench.file("counts_helios.csv").parent.resolve())


def best_rival(row: Row) -> float:
    return float(min(row[rival] for rival in RIVALS))


def rhythms(bench: Bench) -> Table:
    header = ["against the better rival", "worst", "against no anticipation", "worst", "the paper's method"]
    table: Table = [["streams", "cases", *header]]
    for family in ["sharp", "sharp, kept aside", "gentle", "gentle, kept aside", "none"]:
        rows = [row for row in streams(bench) if row["family"] == family]
        rivals = [row["wisedb"] / best_rival(row) for row in rows]
        off = [row["wisedb"] / row["off"] for row in rows]
        tree = [row["tree"] / best_rival(row) for row in rows]
        ratios = [statistics.mean(rivals), max(rivals), statistics.mean(off), max(off), statistics.mean(tree)]
        table.append([family, len(rows), *(percent(ratio, 1, 1) for ratio in ratios)])
    return table


def rhythms_by_stream(bench: Bench) -> Table:
    """Each stream's total cost once the time for learning is over.

    `off` is wisedb without anticipation, and `tree` is the paper's method. A VM costs 1 an hour, so the cost of the
    stream that stops is its wasted VM-hours, and about 0.8 for one last query.
    """
    policies = ["wisedb", *RIVALS, "off", "tree"]
    table: Table = [["streams", "stream", *policies, "against the better rival"]]
    for row in streams(bench):
        costs = [f"{row[policy]:,.1f}" for policy in policies]
        table.append([row["family"], row["stream"], *costs, percent(row["wisedb"], best_rival(row), 1)])
    return table


def learning_demand(bench: Bench) -> Table:
    """Times `learn_demand` on a million rows that fill every minute of four weeks, and what the model then costs.

    The worker's time is for an arrival at 200 a second, as the median of five runs that take turns. It leaves out
    planning and tuning, which have a thread of their own.
    """
    bench.load({f"q{number:02}": {"v0": 20} for number in range(10)})
    bench.db.execute("UPDATE wisedb.vm_types SET boot_time = '10 min', slots = 8, max_vms = 15")
    bench.db.execute(
        """SELECT setseed(0);
           CREATE TEMP TABLE runs AS
           SELECT date_trunc('hour', now()) + (random() ^ 2 - ceil(random() * 672)) * interval '1 h' AS at,
                  random() * interval '40 s' AS duration, format('SELECT %s FROM t%s', n, n % 10) AS query
           FROM generate_series(1, 1000000) n"""
    )
    bench.train("max 5 min, 0.002 per second", samples=300)
    learning = timed(lambda: bench.rows("SELECT wisedb.learn_demand('m', 'runs')"))
    size = bench.value("SELECT pg_total_relation_size('wisedb._demand')")
    reading = timed(lambda: bench.rows("TABLE wisedb.rhythms"), 3)

    def worker_time(anticipates: bool) -> float:
        bench.db.execute("TRUNCATE wisedb.queue, wisedb.vms")
        bench.db.execute("UPDATE wisedb.models SET anticipate = %s", (anticipates,))
        time.sleep(3)
        used, arrivals = cpu_seconds(bench), 1000
        arrive(bench, arrivals)
        return (cpu_seconds(bench) - used) / arrivals

    runs = [[worker_time(anticipates) for anticipates in [True, False]] for _ in range(5)]
    times = [f"{statistics.median(each) * 1e3:.2f} ms" for each in zip(*runs, strict=True)]
    header = ["learn_demand", "stored", "reading rhythms", "worker's CPU for an arrival", "with anticipation off"]
    return [header, [f"{learning:.1f} s", f"{size / 1e3:.0f} kB", f"{reading:.1f} s", *times]]


SECTIONS = [rhythms, rhythms_by_stream, learning_demand]
