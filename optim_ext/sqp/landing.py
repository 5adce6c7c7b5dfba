"""The last move of a barrier run: onto the bounds that hold their variables, which users test with ``==``."""

from itertools import chain

import numpy as np

from optim_ext.linalg.arrays import Vector
from optim_ext.sqp.barrier_steps import BarrierSteps
from optim_ext.verdict.monitor import Monitor


def land(monitor: Monitor, steps: BarrierSteps, units: Vector) -> None:
    """Replaces the latest iterate, which is optimal, by one on its active bounds that has no more left to gain.

    A variable on which nothing depends goes back to its start, from which it may have been pushed inside.
    """
    problem, inside, start = monitor.problem, monitor.latest, monitor.start.x
    point, y, certificates = inside.point, inside.verdict.y, monitor.certificates
    slack = monitor.settings.gain_tolerance * certificates.scale() + problem.noise(point, y)
    was_pushed = np.count_nonzero(point.x[steps.idle] != start[steps.idle])
    for p, sides in chain(steps.landing(), [(np.zeros(problem.n),) * 2] * bool(was_pushed)):
        x = np.where(sides < 0, problem.xl, np.where(sides > 0, problem.xu, point.x + units * p))
        x[steps.idle] = start[steps.idle]
        landed = problem.evaluate(x)
        is_as_low = landed.is_finite and landed.f - point.f + float(y @ (landed.c - point.c)) <= slack
        if is_as_low and problem.differentiate(landed) and certificates.is_feasible(landed):
            residual = landed.lagrangian_gradient(y)
            monitor.advance()
            verdict = monitor.note(landed, y, residual, np.where(np.asarray(inside.verdict.z) != 0, -residual, 0.0))
            verdict.optimal, verdict.gain, verdict.noisy = True, inside.verdict.gain, inside.verdict.noisy
            return
