"""Shifting and cost estimates."""

import json
import random
from collections.abc import Callable
from functools import partial

from harness import PAPER_GOALS, Bench, Row, Table, draw, paper_latencies, percent


def shifting(bench: Bench) -> Table:
    """Compares `shift` with training afresh for the tighter goal, in the paper's set-up.

    Times are medians of three runs. The paper tightens a goal by up to 40% in under a second.

    A vertex is one partial plan that was examined, and the counts are for one sample. "Fewest possible" is the number
    of decisions in a sample's optimal plan, which is about how many vertices a perfect search would examine. The last
    six columns are for the shifted model on 30 and on 5,000 queries. Their costs are above those of a freshly trained
    tree.
    """

    def median_of_three(task: Callable[[], Row]) -> Row:
        return sorted((task() for _ in range(3)), key=lambda row: row["training_time"])[1]

    def vertices_a_sample(row: Row, name: str) -> float:
        samples = bench.value("SELECT json_array_length(samples) FROM wisedb.models WHERE name = %s", name)
        return float(row["vertices_expanded"] / samples)

    header = ["goal", "tighten", "shift", "afresh", "ratio", "samples reused"]
    header += ["vertices, shift", "vertices, afresh", "fewest possible"]
    sizes = {30: 20, 5000: 5}  # The number of workloads of each size.
    table: Table = [[*header, *(f"{name}, {size:,}" for size in sizes for name in ["tree", "no tree", "fallback"])]]
    bench.load(paper_latencies())
    for kind, goal in PAPER_GOALS.items():
        bench.train(goal)
        for step in [0.1, 0.2, 0.4]:
            sql = "SELECT * FROM wisedb.shift('m', 'shifted', %s, replace => true)"
            shifted = median_of_three(partial(bench.row, sql, step))
            fresh = median_of_three(partial(bench.train, shifted["goal"], "fresh"))
            times = [row["training_time"].total_seconds() for row in [shifted, fresh]]
            vertices = [f"{vertices_a_sample(*model):.0f}" for model in [(shifted, "shifted"), (fresh, "fresh")]]
            # One vertex for each query and each VM of the optimal plan.
            fewest = 18 + bench.mean_cost(bench.uniform(18, 20), "optimal", "fresh")["vms"]
            cells = [*(f"{seconds:.2f} s" for seconds in times), f"{times[0] / times[1]:.2f}"]
            table.append([kind, step, *cells, shifted["samples_reused"], *vertices, f"{fewest:.0f}"])
            names = ["fresh", "shifted", bench.without_tree("shifted")]
            for size, count in sizes.items():
                workloads = bench.uniform(size, count)
                afresh, *costs = (bench.mean_cost(workloads, "tree", name)["total_cost"] for name in names)
                table[-1] += [percent(cost, afresh) for cost in costs]
                table[-1].append(f"{bench.fallback_share(workloads, 'shifted'):.0%}")
    return table


def estimates(bench: Bench) -> Table:
    def worst_error(workloads: list[dict[str, int]]) -> str:
        estimated = [bench.value("SELECT wisedb.estimate_cost('m', %s)", json.dumps(each)) for each in workloads]
        ratios = [cost / bench.cost(each)["total_cost"] for cost, each in zip(estimated, workloads, strict=True)]
        return f"{max(abs(ratio - 1) for ratio in ratios):.2%}"

    table: Table = [["VM types", "goal", "1,000", "10,000", "100,000", "5,000, random mixes", "5,000, one template"]]
    for types in [1, 2]:
        bench.load(paper_latencies(types=types))
        rng = random.Random(0)
        mixed = [draw(bench.templates, 5000, seed, [rng.random() ** 3 for _ in range(10)]) for seed in range(10)]
        for kind, goal in PAPER_GOALS.items():
            bench.train(goal, samples=100)
            even = [worst_error(bench.uniform(size)) for size in [1000, 10_000, 100_000]]
            table.append(
                [types, kind, *even, worst_error(mixed), worst_error([{name: 5000} for name in bench.templates])]
            )
    return table


SECTIONS = [shifting, estimates]
