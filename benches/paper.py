"""The batch experiments of the paper's section 7."""

import json
import random
import statistics
from collections.abc import Mapping, Sequence

from harness import HEURISTICS, PAPER_GOALS, Bench, Table, draw, gap, paper_latencies, percent


def tree_and_best(
    bench: Bench, workloads: Sequence[Mapping[str, int]], reference: str = "optimal", name: str = "m"
) -> str:
    least = bench.mean_cost(workloads, reference, name)
    tree, best = (bench.mean_cost(workloads, method, name) for method in ["tree", "best"])
    bare = bench.mean_cost(workloads, "tree", bench.without_tree(name))
    gaps = " / ".join(percent(plan["total_cost"], least["lower_bound"]) for plan in [tree, bare, best])
    return f"{gaps} ({tree['vms']:,.1f} / {best['vms']:,.1f}), {bench.fallback_share(workloads, name):.0%}"


def by_size(bench: Bench) -> Table:
    table: Table = [["VM types", "goal", "20 queries", "25 queries", "30 queries"]]
    for types in [1, 2]:
        bench.load(paper_latencies(types=types))
        for kind, goal in PAPER_GOALS.items():
            bench.train(goal)
            table.append([types, kind, *(tree_and_best(bench, bench.uniform(size, 20)) for size in [20, 25, 30])])
    return table


def by_strictness(bench: Bench) -> Table:
    steps = [-0.4, -0.2, 0.2, 0.4]
    table: Table = [["goal", *(f"tighten {step:+}" for step in steps)]]
    bench.load(paper_latencies())
    for kind, goal in PAPER_GOALS.items():
        bench.train(goal)
        table.append([kind])
        for step in steps:
            bench.row("SELECT * FROM wisedb.shift('m', 'shifted', %s, replace => true)", step)
            table[-1].append(tree_and_best(bench, bench.uniform(30, 20), name="shifted"))
    return table


def against_heuristics(bench: Bench) -> Table:
    methods = ["best", "tree", "no tree", *HEURISTICS]
    table: Table = [["VM types", "goal", *methods, "fallback"]]
    bars: dict[str, list[float]] = {method: [] for method in methods}
    for types in [1, 2]:
        bench.load(paper_latencies(types=types))
        workloads = bench.uniform(5000)
        for kind, goal in PAPER_GOALS.items():
            bench.train(goal)
            table.append([types, kind])
            for method in methods:
                how = ("tree", bench.without_tree()) if method == "no tree" else (method, "m")
                plan = bench.mean_cost(workloads, *how)
                table[-1].append(gap(plan, plan["lower_bound"]))
                if types == 1:
                    bars[method].append(100 * (plan["total_cost"] / plan["lower_bound"] - 1))
            table[-1].append(f"{bench.fallback_share(workloads):.0%}")
    bench.plot("heuristics", ("5,000 queries, one VM type", "% above the lower bound"), list(PAPER_GOALS), bars)
    return table


def by_skew(bench: Bench) -> Table:
    shares = [0.0, 0.5, 0.9, 1.0]
    table: Table = [["goal", "queries", *(f"{share:.0%} one template" for share in shares)]]
    bench.load(paper_latencies())
    for kind, goal in PAPER_GOALS.items():
        bench.train(goal)
        for size in [30, 5000]:
            table.append([kind, f"{size:,}"])
            for share in shares:
                mixes = [[(1 - share) / 10 + share * (other == one) for other in range(10)] for one in range(10)]
                workloads = [draw(bench.templates, size, seed, mix) for seed, mix in enumerate(mixes)]
                table[-1].append(tree_and_best(bench, workloads, "best"))
    return table


def latency_error(bench: Bench) -> Table:
    """Plans 1,000 queries under the max goal, and prices the plan with noisy real latencies."""
    rooms = [0, 1, 2, 3]
    table: Table = [["error", *(f"headroom {room}" for room in rooms)]]
    latencies = paper_latencies()
    bench.load(latencies)
    workload = json.dumps(bench.uniform(1000)[0])
    bench.train(PAPER_GOALS["max"], samples=300)
    exact = bench.cost(json.loads(workload))["total_cost"]
    for error in [0.05, 0.1, 0.2, 0.3]:
        bench.db.execute("UPDATE wisedb.latencies SET stddev = latency * %s", (error,))
        table.append([f"{error:.0%}"])
        for room in rooms:
            bench.train(PAPER_GOALS["max"], samples=300, headroom=room)
            rng, clocks, finishes = random.Random(0), dict[int, float](), []
            for row in bench.rows("SELECT vm, template FROM wisedb.schedule('m', %s)", workload):
                real = latencies[row["template"]]["v0"] * max(0.05, rng.gauss(1, error))
                clocks[row["vm"]] = clocks.get(row["vm"], 0) + real
                finishes.append(clocks[row["vm"]])
            rent = sum(0.0008 + 0.052 * clock / 3600 for clock in clocks.values())
            penalty = sum(0.01 * max(0, finish - 900) for finish in finishes)
            late = statistics.mean(finish > 900 for finish in finishes)
            table[-1].append(f"{percent(rent, exact, 1)} rent, {late:.1%} late, {penalty:.2f} penalty ({len(clocks)})")
    return table


SECTIONS = [by_size, by_strictness, against_heuristics, by_skew, latency_error]
