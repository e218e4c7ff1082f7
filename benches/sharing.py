"""Classes on one fleet: what sharing it saves, and what many classes cost the worker."""

import statistics
import threading
import time
from functools import cache
from pathlib import Path

from harness import Bench, Row, Table, cargo_bench, paper_latencies, percent
from worker import cpu_seconds, execute

SEEDS = {0: "tuned on", 2027: "tuned on", 2028: "kept aside"}
BOOTS = [1, 5]
STRICT, MIDDAY = "strict hours", "a batch at midday"


@cache
def measured(data: Path) -> list[Row]:
    """A row for each mix of benches/classes, boot time and seed."""
    rows = []
    for seed in SEEDS:
        rows += [row | {"seed": seed} for row in cargo_bench("classes", data, f"--seed={seed}")]
    return sorted(rows, key=lambda row: (row["family"], row["mix"], row["boot"]))


def mixes(bench: Bench) -> list[Row]:
    return measured(bench.file("arrivals_snowset.csv").parent.resolve())


def cost(row: Row, fleet: str) -> float:
    return float(row[fleet]["rent"] + row[fleet]["penalty"])


def ratio(row: Row) -> float:
    return cost(row, "shared") / cost(row, "rival")


def goals_lost(row: Row) -> list[str]:
    """Those that were met apart and are missed together."""
    both = zip(row["goals"], row["shared"]["goals"], row["rival"]["goals"], strict=False)
    return [goal for goal, (is_met, *_), (was_met, *_) in both if was_met and not is_met]


def classes(bench: Bench) -> Table:
    table: Table = [
        ["mixes", "seeds", "cases", "mean", "best", "worst", "over 2% dearer", "goals lost", "of those, hard"]
    ]
    for family in ["three that overlap", "real traces in three", "other mixes", "random mixes", STRICT]:
        for use in dict.fromkeys(SEEDS.values()):
            rows = [row for row in mixes(bench) if (row["family"], SEEDS[row["seed"]]) == (family, use)]
            ratios, lost = [ratio(row) for row in rows], [goal for row in rows for goal in goals_lost(row)]
            figures = [percent(each(ratios), 1, 1) for each in (statistics.mean, min, max)]
            dearer, hard = sum(each > 1.02 for each in ratios), sum(goal.endswith("hard") for goal in lost)
            table.append([family, use, len(rows), *figures, dearer, len(lost), hard])
    return table


def midday_batch(bench: Bench) -> Table:
    table: Table = [["queries in the batch", *(f"on time, {boot} min boot" for boot in BOOTS)]]
    rows = [row for row in mixes(bench) if row["family"] == MIDDAY]
    for mix in dict.fromkeys(row["mix"] for row in rows):
        runs = [[row for row in rows if (row["mix"], row["boot"]) == (mix, boot)] for boot in BOOTS]
        table.append([mix, *(f"{min(row['shared']['goals'][0][1] for row in each):.1%}" for each in runs)])
    return table


def classes_by_mix(bench: Bench) -> Table:
    """Each mix's rent and penalties for two weeks, where a VM costs 1 an hour.

    The rival for the strict hours is the same class if it were always strict. In the others it is a fleet for each
    class, and under a cap each of those fleets has the whole cap.
    """
    table: Table = [["mixes", "mix", "boot", "seed", "one fleet", "rival", "difference", "goals lost"]]
    for row in mixes(bench):
        costs = [f"{row[fleet]['rent']:,.1f} + {row[fleet]['penalty']:,.1f}" for fleet in ["shared", "rival"]]
        names = [row["family"], row["mix"], f"{row['boot']} min", row["seed"]]
        table.append([*names, *costs, percent(ratio(row), 1, 1), "; ".join(goals_lost(row))])
    return table


def many_classes(bench: Bench) -> Table:
    kinds = ["max {} s", "percentile 0.95 within {} s", "average {} s", "per-query factor {}0"]
    deadlines = {
        "none": [],
        "one, of 2 s": [2],
        "ten, all of 2 s": [2] * 10,
        "ten, of 1 to 20 s": [1, 1, 2, 2, 3, 5, 8, 12, 16, 20],
    }
    insert = "INSERT INTO wisedb.queue (model, template, class) VALUES ('m', 'q0' || floor(random() * 10), %s)"
    bench.load({name: {"v0": row["v0"] / 4000} for name, row in paper_latencies().items()})
    bench.train("max 2 s, 0.01 per second", samples=300)

    def time_for_arrival(seconds: list[int]) -> float:
        bench.db.execute("TRUNCATE wisedb.queue, wisedb.vms, wisedb.classes")
        for number, deadline in enumerate(seconds):
            goal = f"{kinds[number % len(kinds)].format(deadline)}, 0.01 per second"
            bench.db.execute("INSERT INTO wisedb.classes VALUES ('m', %s, %s)", (str(number), goal))
        executor = threading.Thread(target=execute, args=[stop := threading.Event()])
        executor.start()
        arrivals, began, used = 2000, time.perf_counter(), cpu_seconds(bench)
        for index in range(arrivals):
            time.sleep(max(0, began + index / 200 - time.perf_counter()))
            bench.db.execute(insert, (str(index % len(seconds)) if seconds else None,))
        while bench.value("SELECT count(*) FROM wisedb.queue WHERE finished_at IS NULL"):
            time.sleep(0.1)
        used = cpu_seconds(bench) - used
        stop.set()
        executor.join()
        if error := bench.value("SELECT min(error) FROM wisedb.queue"):
            raise RuntimeError(error)
        return used / arrivals

    times: dict[str, list[float]] = {name: [] for name in deadlines}
    for name in list(deadlines) * 3:
        times[name].append(time_for_arrival(deadlines[name]))
    medians = {name: statistics.median(each) for name, each in times.items()}
    one = medians["one, of 2 s"]
    rows: Table = [[name, f"{each * 1e3:.2f} ms", f"{each / one:.2f}"] for name, each in medians.items()]
    return [["classes", "worker's CPU for an arrival", "times that with one"], *rows]


SECTIONS = [classes, midday_batch, classes_by_mix, many_classes]
