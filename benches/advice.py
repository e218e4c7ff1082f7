"""Shifting and cost estimates."""

import json
import random

from harness import PAPER_GOALS, Bench, Table, draw, paper_latencies, percent


def shifting(bench: Bench) -> Table:
    table: Table = [
        [
            "goal",
            "tighten",
            "shift",
            "afresh",
            "samples reused",
            "vertices, shift / afresh",
            "its tree against a fresh one, 30 / 5,000 queries",
        ]
    ]
    bench.load(paper_latencies())
    for kind, goal in PAPER_GOALS.items():
        bench.train(goal)
        for step in [0.1, 0.2, 0.4]:
            shifted = bench.row("SELECT * FROM wisedb.shift('m', 'shifted', %s, replace => true)", step)
            fresh = bench.train(shifted["goal"], "fresh")
            gaps = [
                percent(
                    bench.mean_cost(workloads, "tree", "shifted")["total_cost"],
                    bench.mean_cost(workloads, "tree", "fresh")["total_cost"],
                )
                for workloads in [bench.uniform(30, 20), bench.uniform(5000)]
            ]
            times = [f"{row['training_time'].total_seconds():.2f} s" for row in [shifted, fresh]]
            vertices = f"{shifted['vertices_expanded']:,} / {fresh['vertices_expanded']:,}"
            table.append([kind, step, *times, f"{shifted['samples_reused']:,}", vertices, " / ".join(gaps)])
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
