"""Online policies, through simulate_cost."""

import json
import math
import random
import statistics
from collections import defaultdict

import hindsight
from harness import PAPER_GOALS, Bench, Row, Table, marked, paper_latencies, percent


def simulate(bench: Bench, policy: str) -> Row:
    return bench.row("SELECT c.* FROM trace, wisedb.simulate_cost('m', arrivals, %s) c", policy)


def set_trace(bench: Bench, arrivals: list[Row] | Row) -> None:
    bench.db.execute(
        "DROP TABLE IF EXISTS trace; CREATE TEMP TABLE trace AS SELECT %s::jsonb AS arrivals", (json.dumps(arrivals),)
    )


def against_hindsight(bench: Bench) -> Table:
    gaps = [0, 10, 60, 240, 600]
    table: Table = [["goal", "policy", "all at once", *(f"every {gap} s" for gap in gaps[1:])]]
    latencies = {name: {"v0": round(row["v0"], -1)} for name, row in paper_latencies().items()}
    bench.load(latencies)
    for kind, goal in PAPER_GOALS.items():
        bench.train(goal)
        rows = {policy: [kind, policy] for policy in ["wisedb", "tree"]}
        for gap in gaps:
            costs, least = dict.fromkeys(rows, 0.0), 0.0
            for seed in range(3):
                rng, clock, arrivals = random.Random(seed), 0.0, list[Row]()
                for name in rng.choices(bench.templates, k=30):
                    arrivals.append({"at": int(round(clock, -1)), "template": name})
                    clock += gap * rng.expovariate(1)
                set_trace(bench, arrivals)
                for policy in costs:
                    costs[policy] += simulate(bench, policy)["total_cost"]
                least += hindsight.optimum(
                    [(row["at"], int(latencies[row["template"]]["v0"])) for row in arrivals], kind, 2
                )[1]
            for policy, cost in costs.items():
                rows[policy].append(percent(cost, least, 1))
        table += rows.values()
    return table


def snowset(bench: Bench) -> tuple[list[Row], list[str]]:
    """A template for each half octave of duration; `actual` is the real duration."""
    rows = [(float(row["arrival_s"]), float(row["duration_s"])) for row in bench.csv("arrivals_snowset.csv")]
    arrivals: list[Row] = [
        {"at": at, "template": f"bin{int(2 * math.log2(max(took, 1))):02}", "actual": took} for at, took in rows
    ]
    durations = defaultdict(list)
    for arrival in arrivals:
        durations[arrival["template"]].append(arrival["actual"])
    means = {name: round(statistics.mean(each), 3) for name, each in durations.items()}
    bench.load({name: {"v0": mean} for name, mean in means.items()})
    deadlines = json.dumps({name: 300 + 2 * mean for name, mean in means.items()})
    return arrivals, ["max 90 min", f"per-query deadlines {deadlines}", "average 3 min", "percentile 0.95 within 5 min"]


def cab_latency(index: int) -> float:
    """The trace has no latencies, so its 22 templates get 10 to 62.5 s."""
    return 10 + index * 7 % 22 * 2.5


def cab(bench: Bench) -> tuple[list[Row], list[str]]:
    arrivals: list[Row] = [
        {"at": float(row["arrival_s"]), "template": row["template"]} for row in bench.csv("arrivals_cab_tpch.csv")
    ]
    bench.load(
        {name: {"v0": cab_latency(index)} for index, name in enumerate(sorted({row["template"] for row in arrivals}))}
    )
    return arrivals, [
        "max 5 min",
        "per-query factor 3",
        "per-query factor 10",
        "average 2 min",
        "percentile 0.9 within 3 min",
    ]


def known_durations(bench: Bench) -> Table:
    """Each policy's total cost when each query's duration is known closely in advance, which users seldom have.

    Prices are the paper's, with a minute to boot and a minute's minimum, and `*` marks a missed goal. Snowset's 25,848
    arrivals are sorted into templates by their real durations, so that those of one template differ by at most a factor
    of 1.4. Its per-query deadlines are 5 minutes plus twice the template's mean. The other trace has 2,732 arrivals and
    no latencies, so its templates get 10 to 62.5 s.

    "Running cost alone" is the saving if nothing but running time were paid for, which no policy can reach. The tree's
    share is the share of wisedb's VMs that were rented on the tree's plan.
    """
    policies = ["wisedb", "tree", "greedy", "autoscaler", "fixed"]
    table: Table = [["trace", "goal", *policies, "against autoscaler", "running cost alone", "tree's share"]]
    for trace in [snowset, cab]:
        arrivals, goals = trace(bench)
        bench.db.execute("UPDATE wisedb.vm_types SET boot_time = '1 min', min_billed = '1 min'")
        set_trace(bench, arrivals)
        for goal in goals:
            bench.train(f"{goal}, 0.01 per second", samples=300)
            runs = {policy: simulate(bench, policy) for policy in policies}
            cells = [marked(f"{run['total_cost']:.2f}", run) for run in runs.values()]
            gaps = [
                percent(runs["wisedb"][key], runs["autoscaler"]["total_cost"], 1)
                for key in ["total_cost", "lower_bound"]
            ]
            table.append([trace.__name__, goal.split(" {")[0], *cells, *gaps, f"{runs['wisedb']['tree_share']:.0%}"])
    return table


SECTIONS = [against_hindsight, known_durations]
