"""The least that any schedule of known arrivals costs while meeting the goal, by HiGHS.

One type of VM that boots at once. Time is in whole steps, so a schedule is a start time for each
query; VMs may be requested late, and may idle.
"""

import math

import highspy

STEP = 10
PRICE_A_STEP, STARTUP = 0.052 * STEP / 3600, 0.0008
SCALE = 1e4


def optimum(arrivals: list[tuple[int, int]], kind: str, seconds: float) -> tuple[float, float]:
    """Each arrival is its time and latency. Returns the best cost found, and a proven bound."""
    solver = highspy.Highs()  # type: ignore[no-untyped-call]
    solver.silent()
    solver.setOptionValue("time_limit", seconds)
    solver.setOptionValue("mip_rel_gap", 1e-3)
    jobs = [(at // STEP, latency // STEP) for at, latency in arrivals]
    # No optimal plan ends later than the last arrival and then all the work.
    horizon = max(at for at, _ in jobs) + sum(latency for _, latency in jobs)
    changes: list[list[tuple[int, highspy.highs_var]]] = [[] for _ in range(horizon + 2)]
    responses, misses = [], []
    for at, latency in jobs:
        longest = {"max": 90, "per-query": 3 * latency, "average": 180, "percentile": 60}[kind]
        starts = [(start, solver.addBinary()) for start in range(at, min(at + longest, horizon) - latency + 1)]
        # A query that is later than that is let off with its running cost, which keeps the bound valid.
        excused = [solver.addBinary()] if kind in ("average", "percentile") else []
        responses += [longest * chosen for chosen in excused]
        solver.addConstr(solver.qsum([chosen for _, chosen in starts] + excused) == 1)
        misses += excused
        for start, chosen in starts:
            responses.append((start + latency - at) * chosen)
            changes[start].append((1, chosen))
            changes[start + latency].append((-1, chosen))
    last = max(step for step, each in enumerate(changes) if each)
    idle_before = None
    for step in range(last + 1):
        # Running time costs the same in any plan, so only starts and idle steps are priced.
        idle = solver.addVariable(obj=SCALE * PRICE_A_STEP)
        started = solver.addIntegral(obj=SCALE * STARTUP)
        taken = solver.qsum([sign * chosen for sign, chosen in changes[step]] + [idle - started])
        solver.addConstr(taken <= 0 if idle_before is None else taken - idle_before <= 0)
        idle_before = idle
    if kind == "average":
        solver.addConstr(solver.qsum(responses) <= 60 * len(jobs))
    if kind == "percentile":
        solver.addConstr(solver.qsum(misses) <= len(jobs) - math.ceil(0.9 * len(jobs) - 1e-9))
    solver.run()
    info, work = solver.getInfo(), PRICE_A_STEP * sum(latency for _, latency in jobs)
    return info.objective_function_value / SCALE + work, info.mip_dual_bound / SCALE + work
