"""Online scheduling where a query's duration is not known in advance, through simulate_cost."""

import json
import math
import random
import statistics
from collections import defaultdict
from collections.abc import Callable

from harness import Bench, Row, Table, marked, percent, timed
from simulated import cab_latency, set_trace, simulate

# Boot time and minimum bill.
BILLINGS = [("1 min", "1 min"), ("5 min", "10 min")]

Trace = Callable[[Bench], tuple[list[Row], list[Row], list[Row]]]


def redshift(bench: Bench) -> tuple[list[Row], list[Row], list[Row]]:
    """The whole trace, the part that tuning saw, and the part that it did not."""
    rows = sorted(bench.csv("arrivals_redshift_tpch.csv"), key=lambda row: float(row["start_s"]))
    arrivals = [arrival(float(row["start_s"]), row["template"], float(row["exec_s"])) for row in rows]
    return arrivals, arrivals[:1450], arrivals[1450:]


def snowset(bench: Bench) -> tuple[list[Row], list[Row], list[Row]]:
    rows = bench.csv("arrivals_snowset.csv")
    arrivals = [arrival(float(row["arrival_s"]), "any", float(row["duration_s"])) for row in rows]
    return arrivals[:8000], arrivals[:4000], arrivals[8000:16000]


def cab(bench: Bench) -> tuple[list[Row], list[Row], list[Row]]:
    rng, sigma = random.Random(0), 0.5
    arrivals = [
        arrival(
            float(row["arrival_s"]),
            row["template"],
            cab_latency(int(row["template"][1:]) - 1) * rng.lognormvariate(-(sigma**2) / 2, sigma),
        )
        for row in bench.csv("arrivals_cab_tpch.csv")
    ]
    return arrivals, arrivals[:1900], arrivals[1900:]


def goals(max_goal: str) -> list[str]:
    return [
        f"{max_goal}, 0.0001",
        "per-query factor 10, 0.0001",
        "average 2 min, 0.01",
        "percentile 0.95 within 5 min, 0.01",
    ]


def arrival(at: float, template: str, actual: float) -> Row:
    return {"at": at, "template": template, "actual": round(max(actual, 0.001), 6)}


def describe(bench: Bench, known: list[Row], boot: str, minimum: str) -> None:
    """Gives wisedb each template's mean and standard deviation over these runs, and nothing more."""
    durations = defaultdict(list)
    for run in known:
        durations[run["template"]].append(run["actual"])
    bench.load({name: {"v0": round(statistics.mean(each), 6)} for name, each in durations.items()}, {"v0": (0.052, 0)})
    for name, each in durations.items():
        sql = "UPDATE wisedb.latencies SET stddev = make_interval(secs => %s) WHERE template = %s"
        bench.db.execute(sql, (statistics.pstdev(each), name))
    bench.db.execute("UPDATE wisedb.vm_types SET boot_time = %s, min_billed = %s", (boot, minimum))


def compare(bench: Bench, arrivals: list[Row], goal: str) -> tuple[Row, Row]:
    set_trace(bench, [{**run, "at": round(run["at"] - arrivals[0]["at"], 6)} for run in arrivals])
    bench.train(f"{goal} per second", samples=300)
    return simulate(bench, "wisedb"), simulate(bench, "autoscaler")


def set_history(bench: Bench, arrivals: list[Row]) -> None:
    bench.db.execute(
        """DROP TABLE IF EXISTS runs;
           CREATE TEMP TABLE runs AS
           SELECT to_timestamp(at) AS at, actual * interval '1 s' AS duration, format('TABLE %%I', template) AS query
           FROM jsonb_to_recordset(%s) AS r (at float8, template text, actual float8)""",
        (json.dumps(arrivals),),
    )


def settled_ratio(bench: Bench, goal: str) -> float:
    """wisedb's cost against the autoscaler's, once the time for learning is over."""
    sql = "SELECT policy, settled_cost FROM wisedb.advise('runs', 'v0', %s, min_duration => '0 s')"
    costs = {row["policy"]: float(row["settled_cost"]) for row in bench.rows(sql, f"{goal} per second")}
    return costs["wisedb"] / costs["threshold"]


def against_threshold(bench: Bench, cases: list[tuple[Trace, list[str]]]) -> Table:
    header = ["trace", "boot", "goal", "wisedb", "autoscaler", "difference"]
    table: Table = [[*header, "kept aside", "last third", "tree's share"]]
    ratios: list[list[float]] = [[], [], []]
    for trace, its_goals in cases:
        whole, seen, aside = trace(bench)
        set_history(bench, whole)
        for boot, minimum in BILLINGS:
            for goal in its_goals:
                describe(bench, whole, boot, minimum)
                ours, theirs = compare(bench, whole, goal)
                describe(bench, seen, boot, minimum)
                pairs = [(ours, theirs), compare(bench, aside, goal)]
                for each, (a, b) in zip(ratios[:2], pairs, strict=True):
                    each.append(a["total_cost"] / b["total_cost"])
                ratios[2].append(settled_ratio(bench, goal))
                costs = [marked(f"{run['total_cost']:.3f}", run) for run in (ours, theirs)]
                gaps = [percent(each[-1], 1, 1) for each in ratios]
                table.append([trace.__name__, boot, goal.split(",")[0], *costs, *gaps, f"{ours['tree_share']:.0%}"])
    table.append(["geometric mean", "", "", "", "", *(percent(statistics.geometric_mean(r), 1, 1) for r in ratios), ""])
    table.append(["worst", "", "", "", "", *(percent(max(each), 1, 1) for each in ratios), ""])
    return table


def unknown_durations(bench: Bench) -> Table:
    return against_threshold(
        bench, [(redshift, goals("max 20 min")), (snowset, goals("max 90 min")), (cab, goals("max 5 min"))]
    )


def steep_penalty(bench: Bench) -> Table:
    return against_threshold(bench, [(redshift, ["max 10 min, 0.001"]), (cab, ["max 10 min, 0.01"])])


def simulation_speed(bench: Bench) -> Table:
    """Times `simulate_cost` for 100,000 arrivals of ten templates.

    The templates' means are 10 to 200 s, with log-normal noise. The shorter gap keeps over a hundred VMs busy. The time
    includes the scheduler's self-tuning.
    """
    kinds = [
        "max 20 min, 0.001",
        "per-query factor 10, 0.001",
        "average 3 min, 0.01",
        "percentile 0.9 within 6 min, 0.01",
    ]
    table: Table = [["mean gap between arrivals", *(goal.split(" ")[0] for goal in kinds)]]
    for gap in [20, 0.5]:
        rng, clock, sigma, arrivals = random.Random(0), 0.0, 0.6, list[Row]()
        for _ in range(100_000):
            clock += gap * rng.expovariate(1)
            index = rng.randrange(10)
            took = 10 * math.pow(20, index / 9) * rng.lognormvariate(-(sigma**2) / 2, sigma)
            arrivals.append(arrival(round(clock, 3), f"t{index}", took))
        describe(bench, arrivals, *BILLINGS[0])
        set_trace(bench, arrivals)
        table.append([f"{gap} s"])
        for goal in kinds:
            bench.train(f"{goal} per second", samples=300)
            table[-1].append(f"{timed(lambda: simulate(bench, 'wisedb')):.1f} s")
    return table


SECTIONS = [unknown_durations, steep_penalty, simulation_speed]
