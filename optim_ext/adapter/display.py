"""What ``disp=True`` prints: a line for each iteration, and a closing summary."""

import numpy as np
from scipy.optimize import OptimizeResult

from optim_ext.linalg.arrays import Mask
from optim_ext.verdict.monitor import Monitor, Outcome

HEADER = f"{'iter':>5} {'calls':>7} {'objective':>17} {'violation':>10} {'optimality':>11}"
HEADER_EVERY = 30
MOST_NAMED = 6


def print_iteration(iteration: int, f: float, violation: float, optimality: float, calls: int) -> None:
    if iteration % HEADER_EVERY == 0:
        print(HEADER)
    print(f"{iteration:>5} {calls:>7} {f:>17.9e} {violation:>10.2e} {optimality:>11.2e}", flush=True)


def print_summary(result: OptimizeResult, outcome: Outcome, monitor: Monitor, in_user: float) -> None:
    problem, point, seconds = monitor.problem, outcome.point, result.execution_time
    lines = {
        "objective": f"{result.fun:.12g}",
        "violation": f"{result.constr_violation:.2e}",
        "optimality": f"{result.optimality:.2e}",
    }
    if problem.m:
        nearness = 1e-6 * np.maximum(np.abs(point.c), 1.0)
        violated = np.abs(problem.excess(point.c)) > (nearness if outcome.verdict.feasible else 1e-6 * point.violation)
        active = (np.minimum(point.c - problem.cl, problem.cu - point.c) <= nearness) & ~violated
        for label, rows in (("active", active), ("violated", violated)):
            lines[label] = _listed(rows, [problem.row_name(row) for row in np.flatnonzero(rows)[:MOST_NAMED]], "rows")
    held = np.minimum(point.x - problem.xl, problem.xu - point.x) <= 1e-6 * problem.domain.lengths(point.x)
    if np.isfinite(problem.xl).any() or np.isfinite(problem.xu).any():
        lines["on a bound"] = _listed(held, [f"x[{i}]" for i in problem.domain.free[held][:MOST_NAMED]], "variables")
    lines["work"] = f"{result.nit} iterations; {result.nfev} values, {result.njev} gradients, {result.nhev} Hessians"
    if monitor.backend.factorisations:
        lines["work"] += f"; {monitor.backend.factorisations} factorisations ({monitor.backend.used})"
    lines["time"] = f"{seconds:.3g} s: {in_user:.3g} s in your functions, {seconds - in_user:.3g} s in the solver"
    print(f"{result.method}: {result.message}")
    print(*(f"  {label:<11} {text}" for label, text in lines.items()), sep="\n", flush=True)


def _listed(chosen: Mask, names: list[str], things: str) -> str:
    total = int(np.count_nonzero(chosen))
    if not total:
        return "none"
    return f"{total} of {chosen.size} {things}: {', '.join(names)}{', ...' if total > len(names) else ''}"
