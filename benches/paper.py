"""The batch experiments of the paper's section 7."""

import json
import random
import statistics
from collections.abc import Mapping, Sequence

from harness import HEURISTICS, PAPER_GOALS, Bench, Table, draw, paper_latencies, percent

METHODS = ["best", "tree", "no tree"]


def over_reference(
    bench: Bench, workloads: Sequence[Mapping[str, int]], reference: str = "optimal", name: str = "m"
) -> list[float]:
    """The mean cost of each of METHODS, as a multiple of the reference method's lower bound."""
    least = bench.mean_cost(workloads, reference, name)["lower_bound"]
    ways = [("best", name), ("tree", name), ("tree", bench.without_tree(name))]
    return [bench.mean_cost(workloads, *way)["total_cost"] / least for way in ways]


def costs_and_fallback(
    bench: Bench, workloads: Sequence[Mapping[str, int]], reference: str = "optimal", name: str = "m"
) -> list[str]:
    gaps = [percent(ratio, 1) for ratio in over_reference(bench, workloads, reference, name)]
    return [*gaps, f"{bench.fallback_share(workloads, name):.0%}"]


def by_size(bench: Bench) -> Table:
    sizes = [20, 25, 30]
    trees = [f"{method}, {size}" for size in sizes for method in METHODS[1:]]
    table: Table = [["VM types", "goal", "best", *trees, "fallback"]]
    for types in [1, 2]:
        bench.load(paper_latencies(types=types))
        batches = [bench.uniform(size, 20) for size in sizes]
        for kind, goal in PAPER_GOALS.items():
            bench.train(goal)
            results = [over_reference(bench, workloads) for workloads in batches]
            ratios = [max(each[0] for each in results), *(ratio for each in results for ratio in each[1:])]
            share = max(map(bench.fallback_share, batches))
            table.append([types, kind, *(percent(ratio, 1) for ratio in ratios), f"{share:.0%}"])
    return table


def by_strictness(bench: Bench) -> Table:
    """The cost of 30 queries above the optimum, after `shift` has loosened or tightened the goal.

    Each figure is the mean of 20 workloads in the paper's set-up. The paper finds that the goal's strictness makes no
    difference.
    """
    table: Table = [["goal", "tighten", *METHODS, "fallback"]]
    bench.load(paper_latencies())
    for kind, goal in PAPER_GOALS.items():
        bench.train(goal)
        for step in [-0.4, -0.2, 0.2, 0.4]:
            bench.row("SELECT * FROM wisedb.shift('m', 'shifted', %s, replace => true)", step)
            table.append([kind, f"{step:+}", *costs_and_fallback(bench, bench.uniform(30, 20), name="shifted")])
    return table


def against_heuristics(bench: Bench) -> Table:
    """The cost of 5,000 queries above the lower bound, with each method and each kind of first fit.

    Each figure is the mean of five workloads in the paper's set-up. The paper reports that its tree beats all three
    heuristics.
    """
    methods = [*METHODS, *HEURISTICS]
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
                table[-1].append(percent(plan["total_cost"], plan["lower_bound"]))
                if types == 1:
                    bars[method].append(100 * (plan["total_cost"] / plan["lower_bound"] - 1))
            table[-1].append(f"{bench.fallback_share(workloads):.0%}")
    bench.plot("heuristics", ("5,000 queries, one VM type", "% above the lower bound"), list(PAPER_GOALS), bars)
    return table


def by_skew(bench: Bench) -> Table:
    """The cost above the lower bound when one template makes up a given share of the batch.

    Each template of the paper's set-up takes that role in turn, and the figures are the means. In the paper, skew
    changes the tree's cost by under 2%.
    """
    table: Table = [["goal", "queries", "one template's share", *METHODS, "fallback"]]
    bench.load(paper_latencies())
    for kind, goal in PAPER_GOALS.items():
        bench.train(goal)
        for size in [30, 5000]:
            for share in [0.0, 0.5, 0.9, 1.0]:
                mixes = [[(1 - share) / 10 + share * (other == one) for other in range(10)] for one in range(10)]
                workloads = [draw(bench.templates, size, seed, mix) for seed, mix in enumerate(mixes)]
                table.append([kind, f"{size:,}", f"{share:.0%}", *costs_and_fallback(bench, workloads, "best")])
    return table


def latency_error(bench: Bench) -> Table:
    """Plans 1,000 queries under the paper's max goal, and prices the plan as if each latency had a normal error.

    The rent is shown as an increase over the plan for exact latencies, which costs about 3.7. The paper measures
    something else, namely queries that are assigned to the wrong template, and finds little harm with errors of up to
    30%.
    """
    table: Table = [["error", "headroom", "more rent", "late", "penalty", "VMs"]]
    latencies = paper_latencies()
    bench.load(latencies)
    workload = json.dumps(bench.uniform(1000)[0])
    bench.train(PAPER_GOALS["max"], samples=300)
    exact = bench.cost(json.loads(workload))["total_cost"]
    for error in [0.05, 0.1, 0.2, 0.3]:
        bench.db.execute("UPDATE wisedb.latencies SET stddev = latency * %s", (error,))
        for room in [0, 1, 2, 3]:
            bench.train(PAPER_GOALS["max"], samples=300, headroom=room)
            rng, clocks, finishes = random.Random(0), dict[int, float](), []
            for row in bench.rows("SELECT vm, template FROM wisedb.schedule('m', %s)", workload):
                real = latencies[row["template"]]["v0"] * max(0.05, rng.gauss(1, error))
                clocks[row["vm"]] = clocks.get(row["vm"], 0) + real
                finishes.append(clocks[row["vm"]])
            rent = sum(0.0008 + 0.052 * clock / 3600 for clock in clocks.values())
            penalty = sum(0.01 * max(0, finish - 900) for finish in finishes)
            late = statistics.mean(finish > 900 for finish in finishes)
            table.append([f"{error:.0%}", room, percent(rent, exact, 1), f"{late:.1%}", f"{penalty:.2f}", len(clocks)])
    return table


SECTIONS = [by_size, by_strictness, against_heuristics, by_skew, latency_error]
