"""Tables and pictures. A case is one problem, with the run of each solver that was entered for it."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from solvers import OURS, SOLVERS

HEADING = (
    f"{'problem':18}{'solver':18}{'seconds':>9}{'MB':>6}{'values':>8}{'gradients':>10}"
    f"{'violation':>10}{'gap':>9}  verdict"
)


@dataclass
class Case:
    group: str
    family: str
    size: int
    runs: dict


def line(case, run):
    start = f"{f'{case.family}:{case.size}':18}{run.solver:18}"
    if run.failure:
        return f"{start}{'':54}{run.failure}"
    verdict = "solved" if run.solved else "short, but claims success" if run.claimed else "gave up"
    work = f"{run.seconds:9.4f}{run.megabytes:6.0f}{run.values:8}{run.gradients:10}"
    return f"{start}{work}{run.violation:10.0e}{run.gap:9.0e}  {verdict}"


def summary(cases):
    """For each solver, how many problems it solved, and the medians over those."""
    yield f"{'group':13}{'solver':18}{'solved':>8}{'ms':>9}{'values':>8}{'gradients':>10}"
    for group, members in _grouped(cases, "group").items():
        for solver in members[0].runs:
            runs = [case.runs[solver] for case in members]
            work = [(1e3 * run.seconds, run.values, run.gradients) for run in runs if run.solved]
            ms, values, gradients = np.median(work, axis=0) if work else [np.nan] * 3
            yield f"{group:13}{solver:18}{f'{len(work)}/{len(runs)}':>8}{ms:9.1f}{values:8.0f}{gradients:10.0f}"


def draw_profiles(cases, path):
    """Dolan and Moré's profiles: the share of problems that a solver solved within a factor of the best cost."""
    groups, factors = _grouped(cases, "group"), np.geomspace(1, 1000, 400)
    figure = Figure(figsize=(4.2 * len(groups), 7), layout="constrained")
    for column, (group, members) in zip(figure.subplots(2, len(groups), squeeze=False).T, groups.items(), strict=True):
        for axes, cost, label in zip(column, ("seconds", "values"), ("time", "function values"), strict=True):
            costs = np.array([[_cost(run, cost) for run in case.runs.values()] for case in members])
            within = np.isfinite(costs)[..., None] & (costs[..., None] <= costs.min(axis=1)[:, None, None] * factors)
            for solver, share in zip(members[0].runs, within.mean(axis=0), strict=True):
                axes.semilogx(factors, share, drawstyle="steps-post", **_style(solver))
            axes.set(xlabel=f"{label} over the least", ylabel="share solved", xlim=(1, 1000), ylim=(0, 1.02))
        column[0].set_title(f"{group}: {len(members)} problems")
        column[1].legend(loc="lower right")
    figure.savefig(path, dpi=110)


def draw_scaling(cases, path):
    """Time against size, for each family. A run that did not solve its problem has no point."""
    families = _grouped(cases, "family")
    columns = min(len(families), 5)
    rows = -(-len(families) // columns)
    figure, legend = Figure(figsize=(3 * columns + 2, 3 * rows), layout="constrained"), {}
    for place, (family, members) in enumerate(families.items(), 1):
        axes = figure.add_subplot(rows, columns, place, title=family, xlabel="size", ylabel="seconds")
        for solver in members[0].runs:
            seconds = [_cost(case.runs[solver], "seconds") for case in members]
            (legend[solver],) = axes.loglog([case.size for case in members], seconds, "o-", ms=4, **_style(solver))
    figure.legend(handles=list(legend.values()), loc="outside right center")
    figure.savefig(path, dpi=110)


def _cost(run, name):
    return getattr(run, name) if run.solved else np.inf


def _grouped(cases, key):
    groups = {}
    for case in cases:
        groups.setdefault(getattr(case, key), []).append(case)
    return groups


def _style(solver):
    return {"label": solver, "color": f"C{list(SOLVERS).index(solver)}", "linewidth": 2.4 if solver in OURS else 1.1}
