"""Hundreds of different jobs on a few VMs with long queues."""

import math
import random
from collections.abc import Mapping

from harness import COMPARED, Bench, Latencies, Table, compare_methods

# By VM type: the price an hour, and the boot time and the minimum bill in seconds.
Terms = Mapping[str, tuple[float, int, int]]


def load(bench: Bench, latencies: Latencies, terms: Terms) -> None:
    bench.load(latencies, {name: (price, 0) for name, (price, _, _) in terms.items()})
    for name, (_, boot, least) in terms.items():
        sql = "UPDATE wisedb.vm_types SET boot_time = %s, min_billed = %s WHERE name = %s"
        bench.db.execute(sql, (f"{boot} s", f"{least} s", name))


def load_brad(bench: Bench) -> None:
    terms = {"athena": (5.0, 0, 0), "aurora": (1.04, 60, 600), "redshift": (0.5, 180, 60)}
    latencies = {
        row["template"]: {name: float(row[name]) for name in terms if row[name] and math.isfinite(float(row[name]))}
        for row in bench.csv("brad_run_times.csv")
    }
    load(bench, latencies, terms)


def load_log_normal(bench: Bench) -> None:
    rng, latencies = random.Random(0), {}
    for index in range(400):
        seconds = min(rng.lognormvariate(4, 1), 1200)
        latencies[f"job{index:03}"] = {"large": seconds, "small": seconds * rng.uniform(1.2, 3)}
    load(bench, latencies, {"large": (2.0, 60, 600), "small": (1.0, 120, 600)})


def nightly(bench: Bench) -> Table:
    """Costs above the lower bound for batches that have many different jobs for a few VMs.

    BRAD's 100 queries run on Athena at $5 an hour, on Aurora at $1.04 with a 60 s boot and a 10 min minimum, and on
    Redshift at $0.50 with a 3 min boot and a 60 s minimum. The 400 jobs have log-normal lengths with a median of 55 s,
    on two types with a 10 min minimum. The max goals are hard, and the others cost a cent a second.
    """
    table: Table = [["batch", "goal", *COMPARED]]
    for name, load_batch, each, minutes, factor in [
        ("BRAD, once each", load_brad, 1, 10, 30),
        ("BRAD, 20 each", load_brad, 20, 30, 100),
        ("400 jobs", load_log_normal, 1, 60, 40),
    ]:
        load_batch(bench)
        priced = [f"per-query factor {factor}", f"average {minutes // 2} min", f"percentile 0.9 within {minutes} min"]
        for goal, penalty in [(f"max {minutes} min", ""), *((goal, ", 0.01 per second") for goal in priced)]:
            table.append([name, goal, *compare_methods(bench, goal + penalty, dict.fromkeys(bench.templates, each))])
    return table


SECTIONS = [nightly]
