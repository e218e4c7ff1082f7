"""VMs with several slots, a slowdown and a warm-up, and machines that the user owns."""

from collections.abc import Callable

from harness import PAPER_GOALS, Bench, Table, paper_latencies, percent, timed
from quality import CLICKBENCH_GOALS
from simulated import set_trace, simulate
from uncertain import cab, describe, goals, redshift, snowset

SLOWDOWN = 1.25


def widen(bench: Bench, slots: int, warm_up: str) -> None:
    """Each VM becomes `slots` times as large and as dear, so a slot costs what the VM did."""
    bench.db.execute(
        """UPDATE wisedb.vm_types SET price_per_hour = price_per_hour * %(k)s / slots,
               startup_cost = startup_cost * %(k)s / slots, slots = %(k)s, slowdown = %(by)s, warm_up = %(warm)s""",
        {"k": slots, "by": SLOWDOWN, "warm": warm_up},
    )


def plan_with(bench: Bench, slots: int, warm_up: str, goal: str, size: int) -> tuple[float, float]:
    """For three workloads: the worst cost over the bound, and the time for all."""
    widen(bench, slots, warm_up)
    bench.train(goal, samples=300)
    workloads = bench.uniform(size, 3)
    seconds = timed(lambda: [bench.cost(workload) for workload in workloads], 3)
    plans = [bench.cost(workload) for workload in workloads]
    return max(plan["total_cost"] / plan["lower_bound"] for plan in plans), seconds


def slots_in_batches(bench: Bench) -> Table:
    """The cost above the lower bound where each VM type has several slots, and costs that many times as much.

    A VM has a slowdown of 1.25 and a warm-up of 20 s, or of 1 s for ClickBench's pg_duckdb on Parquet. The last columns
    compare the time that `schedule_cost` takes with and without the slots.
    """
    clickbench = [f"{goal}, 0.01 per second" for goal in [*CLICKBENCH_GOALS["pg_duckdb_parquet"], "per-query factor 3"]]
    paper = list(PAPER_GOALS.values())
    cases: list[tuple[str, Callable[[], None], list[str], str, list[tuple[int, int]]]] = [
        ("paper, 1 type", lambda: bench.load(paper_latencies()), paper, "20 s", [(4, 400), (16, 5000)]),
        ("paper, 2 types", lambda: bench.load(paper_latencies(types=2)), paper, "20 s", [(8, 800), (8, 5000)]),
        ("ClickBench", lambda: bench.load_clickbench("pg_duckdb_parquet"), clickbench, "1 s", [(4, 5000)]),
    ]
    table: Table = [["latencies", "slots", "queries", "goal", "best, worst of 3", "one slot", "with slots", "ratio"]]
    for name, load, its_goals, warm_up, sizes in cases:
        load()
        for slots, size in sizes:
            for goal in its_goals:
                _, narrow = plan_with(bench, 1, warm_up, goal, size)
                worst, wide = plan_with(bench, slots, warm_up, goal, size)
                gap = percent(worst, 1)
                times = [f"{1000 * seconds / 3:,.0f} ms" for seconds in (narrow, wide)]
                table.append([name, slots, f"{size:,}", goal.split(" ")[0], gap, *times, f"{wide / narrow:.1f}"])
    return table


def slots_online(bench: Bench) -> Table:
    """wisedb's cost compared with the best autoscaler's, on the parts of the traces that were kept aside.

    VMs have a slowdown of 1.25, boot in a minute and warm up in 15 s. Nothing was tuned on VMs with slots.
    """
    table: Table = [["trace", "machines", *(goal.split(" ")[0] for goal in goals("max 1 h"))]]
    for trace, max_goal in [(redshift, "max 20 min"), (snowset, "max 90 min"), (cab, "max 5 min")]:
        _, seen, aside = trace(bench)
        set_trace(bench, [{**run, "at": round(run["at"] - aside[0]["at"], 6)} for run in aside])
        for slots in [2, 8]:
            describe(bench, seen, "1 min", "1 min")
            widen(bench, slots, "15 s")
            table.append([trace.__name__, f"{slots} slots"])
            for goal in goals(max_goal):
                bench.train(f"{goal} per second", samples=300)
                ours, theirs = simulate(bench, "wisedb"), simulate(bench, "autoscaler")
                table[-1].append(percent(ours["total_cost"], theirs["total_cost"], 1))
    return table


SECTIONS = [slots_in_batches, slots_online]
