"""Pipelines: real workflows against a fixed fleet, and very long or wide ones against the clock."""

import functools
import graphlib
import heapq
import itertools
import json
import math
import statistics
import time
from collections import defaultdict
from dataclasses import dataclass

from harness import Bench, Row, Table, marked, percent, timed
from simulated import set_trace, simulate

BOOT = 30
PRICE = 0.052
FACTORS = [1.2, 1.6, 3]
# A latency must be positive, and some tasks were measured at 0.
SHORTEST = 0.001

Seconds = dict[int, float]


@dataclass
class Workflow:
    name: str
    templates: dict[int, str]
    seconds: Seconds
    parents: dict[int, list[int]]

    @functools.cached_property
    def children(self) -> dict[int, list[int]]:
        children: dict[int, list[int]] = {task: [] for task in self.parents}
        for task, parents in self.parents.items():
            for parent in parents:
                children[parent].append(task)
        return children

    def paths(self, seconds: Seconds) -> Seconds:
        """The longest path from the start of each task to the end."""
        paths: Seconds = {}
        for task in graphlib.TopologicalSorter(self.children).static_order():
            paths[task] = seconds[task] + max((paths[child] for child in self.children[task]), default=0)
        return paths

    def deadline(self, factor: float) -> float:
        return round(BOOT + factor * max(self.paths(self.seconds).values()), 6)

    def makespan(self, vms: int, believed: Seconds, actual: Seconds) -> float:
        """On a fixed fleet, where the task that is believed to have the longest path goes first."""
        paths, unmet = self.paths(believed), {task: len(parents) for task, parents in self.parents.items()}
        ready = sorted((-paths[task], task) for task, count in unmet.items() if count == 0)
        running: list[tuple[float, int]] = []
        now = float(BOOT)
        while ready or running:
            while ready and len(running) < vms:
                task = heapq.heappop(ready)[1]
                heapq.heappush(running, (now + actual[task], task))
            now = running[0][0]
            while running and running[0][0] <= now:
                for child in self.children[heapq.heappop(running)[1]]:
                    unmet[child] -= 1
                    if unmet[child] == 0:
                        heapq.heappush(ready, (-paths[child], child))
        return now

    def fixed_fleet(self, deadline: float, believed: Seconds) -> tuple[float, float]:
        """What the smallest that is believed to meet the deadline really costs, and when it really ends."""
        vms = next(vms for vms in itertools.count(1) if self.makespan(vms, believed, believed) <= deadline)
        end = self.makespan(vms, believed, self.seconds)
        return vms * end * PRICE / 3600, end

    def by_template(self) -> dict[str, list[float]]:
        runs = defaultdict(list)
        for task, template in self.templates.items():
            runs[template].append(self.seconds[task])
        return runs


def workflows(bench: Bench) -> list[Workflow]:
    found: dict[str, Workflow] = {}
    for row in bench.csv("dag_tasks.csv"):
        flow, task = found.setdefault(row["workflow"], Workflow(row["workflow"], {}, {}, {})), int(row["task"])
        flow.templates[task], flow.parents[task] = row["template"], []
        flow.seconds[task] = max(round(float(row["seconds"]), 6), SHORTEST)
    for row in bench.csv("dag_edges.csv"):
        found[row["workflow"]].parents[int(row["child"])].append(int(row["parent"]))
    return list(found.values())


def load(bench: Bench, means: dict[str, float]) -> None:
    bench.load({name: {"v0": mean} for name, mean in means.items()}, {"v0": (PRICE, 0)})
    bench.db.execute("UPDATE wisedb.vm_types SET boot_time = make_interval(secs => %s)", (BOOT,))


def prepare(bench: Bench, flow: Workflow, is_exact: bool) -> None:
    runs = flow.by_template()
    load(bench, {name: round(statistics.mean(seconds), 6) for name, seconds in runs.items()})
    for name, seconds in runs.items():
        if len(seconds) > 1 and not is_exact:
            sql = "UPDATE wisedb.latencies SET stddev = make_interval(secs => %s) WHERE template = %s"
            bench.db.execute(sql, (statistics.stdev(seconds), name))
    bench.train("max 1 day", samples=5)


def run(bench: Bench, flow: Workflow, deadline: float, is_exact: bool) -> Row:
    told = "latency" if is_exact else "actual"
    jobs = [
        {"id": task, "template": template, told: flow.seconds[task], "after": flow.parents[task], "deadline": deadline}
        for task, template in flow.templates.items()
    ]
    set_trace(bench, {"jobs": jobs})
    return simulate(bench, "wisedb")


def summary(ratios: list[float]) -> str:
    return percent(statistics.geometric_mean(ratios), 1, 1)


def pipelines(bench: Bench) -> Table:
    """wisedb's cost on twelve real workflows against a fixed fleet's, when both know each task's latency.

    The workflows, the deadlines and the fleet are those under "Real workflows" in docs/benchmarks.md. Tasks that took
    no time are given a millisecond, and a `*` would mark a missed deadline. The bound is the running time, plus a boot
    for each VM that so much work needs by the deadline; it ignores the order of the tasks. The last two columns are
    geometric means over the deadlines. Every second workflow, from bwa-small on, was kept aside while the method was
    chosen.
    """
    deadlines = [f"{factor} times the path" for factor in FACTORS]
    table: Table = [["workflow", "tasks", *deadlines, "all three", "over the bound"]]
    ratios, gaps = [], []
    for flow in workflows(bench):
        prepare(bench, flow, is_exact=True)
        table.append([flow.name, len(flow.seconds)])
        for deadline in map(flow.deadline, FACTORS):
            (fixed, _), ours = flow.fixed_fleet(deadline, flow.seconds), run(bench, flow, deadline, is_exact=True)
            work = sum(flow.seconds.values())
            ratios.append(ours["total_cost"] / fixed)
            gaps.append(ours["total_cost"] * 3600 / PRICE / (work + BOOT * math.ceil(work / (deadline - BOOT))))
            table[-1].append(marked(percent(ratios[-1], 1, 1), ours))
        table[-1] += [summary(ratios[-3:]), summary(gaps[-3:])]
    table.append(["geometric mean", "", *(summary(ratios[at::3]) for at in range(3)), summary(ratios), summary(gaps)])
    aside = [ratio for index, ratio in enumerate(ratios) if index // 3 % 2 == 1]
    return [*table, ["of those kept aside", "", "", "", "", summary(aside), ""]]


def pipelines_unknown(bench: Bench) -> Table:
    ours: dict[float, list[tuple[float, bool]]] = defaultdict(list)
    by_means: dict[float, list[tuple[float, bool]]] = defaultdict(list)
    for flow in workflows(bench):
        prepare(bench, flow, is_exact=False)
        runs = flow.by_template()
        means = {task: statistics.mean(runs[template]) for task, template in flow.templates.items()}
        for factor in FACTORS:
            deadline = flow.deadline(factor)
            hindsight, result = flow.fixed_fleet(deadline, flow.seconds)[0], run(bench, flow, deadline, is_exact=False)
            ours[factor].append((result["total_cost"] / hindsight, result["goal_met"]))
            # Where even the means miss the deadline, the fleet is sized for their critical path.
            cost, end = flow.fixed_fleet(max(deadline, BOOT + max(flow.paths(means).values()) + 1e-6), means)
            by_means[factor].append((cost / hindsight, end <= deadline))

    table: Table = [["deadline in paths", "policy", "geometric mean", "worst", "deadlines missed"]]
    for factor in FACTORS:
        for policy, results in [("wisedb", ours[factor]), ("fleet by means", by_means[factor])]:
            ratios, missed = [ratio for ratio, _ in results], sum(not is_met for _, is_met in results)
            table.append([factor, policy, summary(ratios), percent(max(ratios), 1, 1), missed])
    return table


def drain(bench: Bench) -> None:
    """Stands in for every VM's executor, and finishes each query at once."""
    step = """SELECT count(wisedb.complete(q.id, q.attempts)) FROM wisedb.vms v, wisedb.claim(v.id) q
              WHERE released_at IS NULL"""
    left = bench.value("SELECT count(*) FROM wisedb.queue")
    while left:
        left -= bench.value(step)


def submit(bench: Bench, workload: str) -> None:
    """Until the worker has taken every row in."""
    bench.db.execute("SELECT FROM wisedb.enqueue('m', %s)", (workload,))
    while bench.value("SELECT EXISTS (SELECT FROM wisedb.queue WHERE state = 'waiting' AND position IS NULL)"):
        time.sleep(0.005)


def pipeline_sizes(bench: Bench) -> Table:
    """Times very long and very wide pipelines, whose steps take 10 s, give or take 2, on at most 8 VMs.

    `enqueue` is timed until the worker has taken in every row. Then one client claims and completes each query at once,
    against the real worker, and each completion is flushed to disk. Cancelling the first step of the chain ends all the
    others.
    """
    table: Table = [["shape", "steps", "simulate", "enqueue", "forecast", "claim and complete all", "cancel the first"]]
    load(bench, {"step": 10})
    bench.db.execute("UPDATE wisedb.vm_types SET max_vms = 8; UPDATE wisedb.latencies SET stddev = '2 s'")
    bench.train("max 10 days", samples=5)
    for shape, size in itertools.product(["chain", "one with all as parents"], [2500, 10_000, 40_000]):
        after = [[step] if step and shape == "chain" else [] for step in range(size)]
        after[-1] = after[-1] or list(range(1, size))
        jobs = {"jobs": [{"template": "step", "after": parents} for parents in after]}
        set_trace(bench, jobs)
        enqueue = functools.partial(submit, bench, json.dumps(jobs))
        bench.db.execute("TRUNCATE wisedb.queue, wisedb.vms")
        forecast = functools.partial(bench.value, "SELECT min(slack) FROM wisedb.forecast")
        times = [timed(functools.partial(simulate, bench, "wisedb")), timed(enqueue), timed(forecast)]
        times.append(timed(functools.partial(drain, bench)))
        bench.db.execute("TRUNCATE wisedb.queue, wisedb.vms")
        enqueue()
        times.append(timed(functools.partial(bench.value, "SELECT wisedb.cancel(min(id)) FROM wisedb.queue")))
        table.append([shape, f"{size:,}", *(f"{seconds:.2f} s" for seconds in times)])
    return table


SECTIONS = [pipelines, pipelines_unknown, pipeline_sizes]
