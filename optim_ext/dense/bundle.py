"""The small path once it has met a kink: a proximal bundle method, which takes each step on the cuts of many points.

A trial that fails still adds its cuts, so the run also gets off a start that lies on the kink. No curvature is learnt:
across a kink BFGS makes it grow without end, and the cuts do better without it.
"""

from dataclasses import replace

import numpy as np

from optim_ext.dense.search import MARGIN
from optim_ext.derivatives.kinks import Break
from optim_ext.linalg.arrays import Vector, scattered
from optim_ext.problem.point import Point
from optim_ext.problem.status import Status
from optim_ext.verdict.certificates import AT_LIMIT
from optim_ext.verdict.hull import Combination, Hull
from optim_ext.verdict.monitor import Monitor, Outcome

SUFFICIENT, GOOD = 0.01, 0.5  # shares of the predicted gain
FIRST_REACH, GROWTH, SHRINKING = 0.1, 2.0, 0.8  # in lengths: the step that the objective's whole slope would take
CERTAIN_REACH, LEEWAY = 10.0, 3.0  # the same for the certificate; and how much more gain that may leave
ASIDE = 200.0  # in their own steps: differences are taken this far from a trial, which may well lie on a kink
MOST_FAILURES = 20  # in a row, and three more for each variable


class Bundle:
    def __init__(self, monitor: Monitor, kink: Break) -> None:
        self._monitor, self._problem, self._kink = monitor, monitor.problem, kink
        self._hull, self._weights = Hull(monitor.problem), np.zeros(monitor.problem.m)
        self._steps: Vector | None = None  # of the differences
        self._span = 0.0  # the objective's change over the lengths

    def iterate(self, point: Point) -> Outcome:
        monitor, problem, hull, reach, failures = self._monitor, self._problem, self._hull, FIRST_REACH, 0
        problem.restart_differences(is_kinked=True)
        point, y = replace(point), monitor.latest.verdict.y
        if not self._cut_at(point):
            return monitor.failed(Status.STALLED)
        while failures < MOST_FAILURES + 3 * problem.n:
            negligible = self._negligible(point, y)
            units = problem.domain.lengths(point.x) / self._span**0.5
            if (found := hull.combine(point, root := units * reach**0.5)) is None:
                break
            is_feasible, is_near = self._note(point, found), found.gain <= negligible
            if is_near and not is_feasible:  # the cuts approach a curved limit from outside
                found = hull.combine(point, root, margins=2 * point.violations) or found
            elif is_near and (found := hull.combine(point, root := units * CERTAIN_REACH**0.5, is_local=True)) is None:
                break
            elif is_near and found.gain <= LEEWAY * negligible:
                return self._certified(point, found)
            monitor.check_budgets()
            trial, y = problem.evaluate(point.x + root * found.u), found.y
            self._weights = np.maximum(MARGIN * np.abs(y), 0.5 * (self._weights + np.abs(y)))
            fall = -np.inf
            if trial.is_finite and self._cut_at(trial):
                fall = point.f - trial.f + float(self._weights.dot(point.violations - trial.violations))
            is_restored = is_near and not is_feasible and fall > -np.inf and trial.violation < point.violation
            if fall > SUFFICIENT * found.gain or is_restored:
                point, failures, reach = trial, 0, reach * (GROWTH if fall > GOOD * found.gain else 1.0)
                monitor.advance()
            else:
                failures += 1
                reach *= FIRST_REACH if fall == -np.inf else SHRINKING if fall < -found.gain and not is_near else 1.0
        monitor.note(point, y, point.lagrangian_gradient(y), 0.0)
        return monitor.failed(Status.STALLED)

    def _cut_at(self, point: Point) -> bool:
        """Differentiates a point and adds its cuts. A difference across a kink is the gradient of neither side."""
        problem, near = self._problem, point
        if point.errors or self._steps is not None:
            steps = next(iter(point.errors.values())).steps / ASIDE**0.5 if self._steps is None else self._steps
            near = problem.evaluate(
                problem.domain.inward(point.x, ASIDE * steps * scattered(problem.n, problem.differentiations))
            )
        if not (near.is_finite and problem.differentiate(near)):
            return False
        self._steps = next(iter(near.errors.values())).steps if near.errors else None
        self._hull.add(near)
        point.gradient, point.jacobian, point.output_jacobian = near.gradient, near.jacobian, near.output_jacobian
        point.weights, point.blocks, point.given_blocks = near.weights, near.blocks, near.given_blocks
        return True

    def _note(self, point: Point, found: Combination) -> bool:
        return self._monitor.note(point, found.y, found.gradient + found.y.dot(found.jacobian), found.z).feasible

    def _negligible(self, point: Point, y: Vector) -> float:
        """The objective's scale comes from its slopes alone: the curvature of a kink says nothing."""
        monitor, certificates = self._monitor, self._monitor.certificates
        certificates.move_to(point)
        certificates.note_bend(0.0)
        self._span = max(certificates.span(), SHRINKING * self._span) or certificates.ceiling()
        share = max(AT_LIMIT, monitor.settings.gain_tolerance)
        return share * min(self._span, certificates.ceiling()) + self._problem.noise(point, y)

    def _certified(self, point: Point, found: Combination) -> Outcome:
        """The result has the subgradients and the multipliers of the certificate."""
        point.gradient, point.jacobian = found.gradient, found.jacobian
        self._note(point, found)
        self._monitor.latest.verdict.optimal = True
        return self._monitor.succeeded(f"The solution lies on {self._kink}.")
