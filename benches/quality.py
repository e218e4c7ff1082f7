"""Plans against optima that others found, and against their own bounds on real latencies."""

import json
import statistics
from collections import defaultdict
from collections.abc import Iterator

from harness import COMPARED, HEURISTICS, Bench, Row, Table, compare_methods, paper_latencies, percent, timed

CLICKBENCH_GOALS = {
    "postgresql": ["max 25 min", "average 15 min", "percentile 0.9 within 20 min"],
    "duckdb": ["max 1 min", "average 30 s", "percentile 0.9 within 45 s"],
    "pg_duckdb_parquet": ["max 2 min", "average 1 min", "percentile 0.9 within 1 min 30 s"],
}


def judged_cases(bench: Bench) -> Iterator[Row]:
    """Each case of paper_cases.json, with a model `m` trained for it."""
    last = None
    for case in json.loads(bench.file("paper_cases.json").read_text()):
        goal = case["goal"]
        if last != (last := (case["latencies"], goal)):
            prices = {name: (vm["price_per_hour"], vm["startup_cost"]) for name, vm in case["vm_types"].items()}
            bench.load(case["latencies"], prices)
            terms = {"per_query": "factor {factor}", "percentile": "{fraction} within {deadline}"}
            metric = f"{goal['kind'].replace('_', '-')} {terms.get(goal['kind'], '{deadline}').format(**goal)}"
            bench.train(f"{metric}, {goal['penalty_per_second']} per second")
        yield case


def known_optima(bench: Bench) -> Table:
    """Costs above the optimum that HiGHS proved.

    The cases are in the paper's set-up, with one or two VM types, under all four goals.
    """
    ratios: dict[int, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for case in judged_cases(bench):
        size = sum(case["counts"].values())
        for method in ["best", "tree", *HEURISTICS] + ["optimal"] * (size <= 30):
            ratios[size][method].append(bench.cost(case["counts"], method)["total_cost"] / case["best_known"])
        bare = bench.cost(case["counts"], "tree", bench.without_tree())
        ratios[size]["no tree"].append(bare["total_cost"] / case["best_known"])
        ratios[size]["fallback"].append(bench.fallback_share([case["counts"]]))
        ratios[size]["bound"].append(bench.cost(case["counts"])["lower_bound"] / case["best_known"])

    def column(of: dict[str, list[float]]) -> dict[str, object]:
        rivals = zip(of["tree"], *(of[name] for name in HEURISTICS), strict=True)
        return {
            "cases": len(of["tree"]),
            **{f"{key}, worst": percent(max(of[key]), 1, 3) if of[key] else "" for key in ["optimal", "best"]},
            "lower_bound, lowest": percent(min(of["bound"]), 1, 3),
            "lower_bound, highest": percent(max(of["bound"]), 1, 3),
            **{f"{key}, mean": percent(statistics.mean(of[key]), 1) for key in ["tree", "no tree"]},
            **{f"{key}, worst": percent(max(of[key]), 1) for key in ["tree", "no tree"]},
            "fallback": f"{statistics.mean(of['fallback']):.0%}",
            "tree beats or ties the heuristics": sum(tree <= min(others) + 1e-9 for tree, *others in rivals),
        }

    columns = [column(of) for of in ratios.values()]
    rows: Table = [[name, *(each[name] for each in columns)] for name in columns[0]]
    return [["", *(f"{size:,} queries" for size in ratios)], *rows]


def clickbench(bench: Bench) -> Table:
    table: Table = [["engine", "goal", *COMPARED]]
    for engine, goals in CLICKBENCH_GOALS.items():
        bench.load_clickbench(engine)
        for goal in [*goals, "per-query factor 3"]:
            table.append([engine, goal, *compare_methods(bench, f"{goal}, 0.01 per second", bench.uniform(5000)[0])])
    return table


def capped(bench: Bench) -> Table:
    """The slower engines get fewer queries, so that five VMs of each type can come near the goal."""
    table: Table = [["engine", "goal", *COMPARED]]
    for engine, goals in CLICKBENCH_GOALS.items():
        bench.load_clickbench(engine)
        bench.db.execute("UPDATE wisedb.vm_types SET max_vms = 5")
        workload = bench.uniform(5000 if engine == "duckdb" else 500)[0]
        for goal in [*goals, "per-query factor 3"]:
            table.append([engine, goal, *compare_methods(bench, f"{goal}, 0.01 per second", workload)])
    return table


def slipping(bench: Bench) -> Table:
    """Costs above the lower bound where the cheapest plan misses its goal and pays the penalty.

    The heuristics never choose to do that. The batches have 2,000 queries of seven templates, which take 20 to 110 s.
    Starting a VM costs a minute's rent, and the penalty is a cent a second.
    """
    table: Table = [["price an hour", "goal", *COMPARED]]
    for price in [0.4, 3.0]:
        bench.load({f"q{index}": {"vm": 20 + 15 * index} for index in range(7)}, {"vm": (price, price / 60)})
        for goal in ["average 2 min", "percentile 0.9 within 3 min"]:
            cells = compare_methods(bench, f"{goal}, 0.01 per second", bench.uniform(2000)[0])
            table.append([f"${price:.2f}", goal, *cells])
    return table


def bin_packing(bench: Bench) -> Table:
    """Plans BPPLIB's standard instances, which have published optima.

    Packing items into the fewest bins is the same problem as planning under a hard max goal.
    """
    items, over, times, proved, by_ffd = bench.csv("binpack_items.csv"), [], [], 0, 0
    for instance in bench.csv("binpack_instances.csv"):
        own = [item for item in items if item["instance"] == instance["instance"]]
        bench.load({item["size"]: {"bin": float(item["size"])} for item in own}, {"bin": (0, 1)})
        bench.train(f"max {instance['capacity']}", samples=10)
        counts = {item["size"]: int(item["count"]) for item in own}
        times.append(timed(lambda: bench.cost(counts)))  # noqa: B023
        best = bench.cost(counts)
        over.append(best["vms"] - int(instance["optimum"]))
        proved += best["lower_bound"] > best["vms"] - 1 + 1e-6
        by_ffd += bench.value("SELECT max(vm) FROM wisedb.schedule('m', %s, 'ffd')", json.dumps(counts)) == int(
            instance["optimum"]
        )
    header = [
        "instances",
        "at the published optimum",
        "most VMs over",
        "proved by the bound",
        "slowest",
        "ffd at the optimum",
    ]
    return [header, [len(over), over.count(0), max(over), proved, f"{max(times):.1f} s", by_ffd]]


def many_templates(bench: Bench) -> Table:
    """The cost of 20,000 queries under a hard max goal, above the lower bound."""
    table: Table = [["templates", "VM types", *COMPARED]]
    for templates, types in [(240, 2), (1000, 50)]:
        bench.load(paper_latencies(templates, types))
        table.append([f"{templates:,}", types, *compare_methods(bench, "max 15 min", bench.uniform(20_000)[0])])
    return table


SECTIONS = [known_optima, clickbench, capped, slipping, bin_packing, many_templates]
