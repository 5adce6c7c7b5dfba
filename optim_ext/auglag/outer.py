"""The outer loop of ALBOX: minimise the augmented Lagrangian, update its multipliers and its penalty, and again.

Krejic, Martinez, Mello and Pilotta give the method; ``docs/albox.md`` lists where this one departs from theirs.
"""

import numpy as np

from optim_ext.auglag.box import Box, Ending
from optim_ext.auglag.curvature import Curvature
from optim_ext.auglag.magnitudes import row_norms
from optim_ext.auglag.penalty import FIRST_PENALTY, MOST_PENALTY, Penalty
from optim_ext.auglag.saddle import leaves_saddle
from optim_ext.auglag.scales import Scales
from optim_ext.derivatives.lengths import measure_lengths
from optim_ext.linalg.arrays import TINY, Vector, largest
from optim_ext.linalg.cg import conjugate_gradients
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem
from optim_ext.problem.status import Status
from optim_ext.verdict.attempts import persist
from optim_ext.verdict.monitor import Monitor, Outcome

STIFF_PENALTY = 1e4  # so great that steps all but satisfy the linearised rows
WARM_PENALTY, WARM_MARGIN = 1e6, 1e-4  # near a solution a stiff penalty is safe, and the multipliers settle at once
PATIENCE = 100  # iterations with a cheap model of curvature
# Counts of outer iterations in a row: in which BOX was stuck, and in which the violation did not fall.
STUCK_TO_MEND, STUCK_TO_STOP = 2, 6
STAGNANT_TO_PROBE, STAGNANT_TO_STOP = 3, 8
MOST_PROBES = 4  # searches for negative curvature in the violation
STATIONARY_VIOLATION = 1e-3  # its slope, beside its value
VIOLATION_FALL, DRIFTED = 0.9, 1e-3  # a share that counts as progress; a violation that is more than settling
CAUTIOUS_RADIUS, RELAXATION = 0.1, 1e3  # for a fresh start, and of a penalty that may be what blocks BOX
AT_A_LIMIT = 1e-6  # in lengths
SETTLED = 1e-2  # of the variables' sizes


def solve(problem: Problem, start: Point, monitor: Monitor, hessian: str = "auto") -> Outcome:
    """If the first attempt fails, it goes back once to the start, with a stiff penalty."""
    measure_lengths(problem, start)

    def stiffly(start: Point) -> Outcome:
        run = _Run(problem, start, monitor, hessian)
        run.penalty.rho, run.box.radius = max(run.penalty.rho, STIFF_PENALTY), CAUTIOUS_RADIUS
        return run.to_the_end()

    return persist(
        monitor, lambda start: _Run(problem, start, monitor, hessian).to_the_end(), stiffly if problem.m else None
    )


def _balancing_multipliers(problem: Problem, point: Point) -> Vector | None:
    """Those of the active rows, if they all but balance the gradient: from zero, the run would leave such a start."""
    lengths, jacobian = problem.domain.lengths(point.x), point.jacobian
    sizes = row_norms(jacobian, lengths) + TINY
    sides = (problem.cu - point.c < AT_A_LIMIT * sizes).astype(float) - (point.c - problem.cl < AT_A_LIMIT * sizes)
    rows = ((sides != 0) | (problem.cl == problem.cu)) / sizes
    if not np.count_nonzero(rows) or largest(point.violations / sizes) > AT_A_LIMIT:
        return None
    weights = (lengths * (np.minimum(point.x - problem.xl, problem.xu - point.x) > AT_A_LIMIT * lengths)) ** 2
    pulls = -rows * (jacobian @ (weights * point.gradient))
    fit = conjugate_gradients(lambda v: rows * (jacobian @ (weights * (jacobian.T @ (rows * v)))), pulls, 1e-10, 50)
    y = np.where(sides * fit.solution < 0, 0.0, rows * fit.solution)
    left = point.lagrangian_gradient(y)
    return y if left**2 @ weights < AT_A_LIMIT * (point.gradient**2 @ weights) else None


class _Run:
    """One attempt. ``_iterate`` is the algorithm; the rest decides what to do when it ceases to make progress."""

    def __init__(self, problem: Problem, start: Point, monitor: Monitor, hessian: str) -> None:
        settings = monitor.settings
        y, memory = (settings.warm.y, settings.warm.memory) if settings.warm else (np.zeros(problem.m), {})
        balancing = None if settings.warm else _balancing_multipliers(problem, start)
        y = y if balancing is None else balancing
        self.problem, self.monitor = problem, monitor
        self.scales = Scales.measured(problem, start)
        if memory:
            self.scales.rows, self.scales.objective = memory["scales"]["rows"], memory["scales"]["objective"]
        self.curvature = Curvature(problem, hessian, self.scales, start, settings.memory)
        self.curvature.recall(memory)
        self.box = Box(monitor, self.scales, self.curvature, start, y)
        self.penalty = Penalty(problem, self.scales, y, FIRST_PENALTY, settings.tolerance)
        if settings.warm or balancing is not None:
            remembered = min(memory.get("rho", FIRST_PENALTY), STIFF_PENALTY)
            self.penalty.rho, self.penalty.margin = WARM_PENALTY if problem.small else remembered, WARM_MARGIN
        self.penalty.rho = settings.initial_penalty or self.penalty.rho
        self._stuck = self._stagnant = self._probes = self._updated_at = 0
        self._scaled_at = start.x
        self._excess: Vector = np.full(problem.m, np.inf)

    def to_the_end(self) -> Outcome:
        try:
            return self._iterate()
        finally:
            scales = {"rows": self.scales.rows, "objective": self.scales.objective}
            self.monitor.memory = {"scales": scales, "rho": self.penalty.rho, **self.curvature.memory()}

    def _iterate(self) -> Outcome:
        box, penalty, monitor = self.box, self.penalty, self.monitor
        monitor.judge(box.point, box.y)
        while True:
            optimal = monitor.latest.verdict.optimal
            ending = Ending.OPTIMAL if optimal else box.minimise(penalty.lagrangian(), penalty.guarded)
            if ending is Ending.OPTIMAL:
                if not (self.curvature.is_given and self._leaves_saddle()):
                    return monitor.succeeded()
            elif ending is Ending.ASTRAY and penalty.rho < MOST_PENALTY:
                penalty.grow()
            elif ending is Ending.TRESPASSING:
                penalty.stiffen(box.trespassers)
            elif ending is Ending.OUTGROWN:
                penalty.y = box.y
            elif ending is Ending.UNFINISHED:
                self._carry_on()
            elif (outcome := self._update(ending)) is not None:
                return outcome

    def _update(self, ending: Ending) -> Outcome | None:
        """The step of the multipliers; and the end of the run, if it has ceased to get anywhere."""
        feasible = self.monitor.latest.verdict.feasible
        share = self.penalty.update(self.box.y, feasible)
        moved, self._updated_at = self.monitor.iterations > self._updated_at, self.monitor.iterations
        self._stuck = 0 if ending is Ending.MINIMISED or (moved and share < 0.5) else self._stuck + 1
        self._stagnant = 0 if self._violation_fell() else self._stagnant + 1
        if not self._stagnant:
            self._revise_scales()
        if self.monitor.iterations > PATIENCE:
            self.curvature.improve()
        if self._stagnant >= STAGNANT_TO_PROBE and self._violation_is_stationary():
            return self._probe_infeasibility()
        if self._stuck >= STUCK_TO_MEND or self.penalty.rho >= MOST_PENALTY:
            return self._mend(feasible)
        return None

    def _carry_on(self) -> None:
        """BOX is slow. That says nothing against the penalty, unless it is moving away from the rows."""
        self.curvature.improve()
        self.penalty.y, before = self.box.y, self.scales.relative(self._excess)
        if self._violation_fell():
            self._revise_scales()
        elif self.scales.relative(self._excess) > max(before, DRIFTED):
            self.penalty.grow()

    def _mend(self, feasible: bool) -> Outcome | None:
        """Tries better derivatives, a better model and a milder penalty, before giving up."""
        if self.problem.sharpen(self.box.point) or self.curvature.improve():
            self._stuck, self.box.radius = 0, max(self.box.radius, CAUTIOUS_RADIUS)
        elif self.monitor.passes_at_limit():
            return self.monitor.succeeded()
        elif self._stuck >= STUCK_TO_STOP + STAGNANT_TO_STOP * (not feasible) or self.penalty.rho >= MOST_PENALTY:
            return self.monitor.failed(Status.STALLED)
        elif feasible:
            self.penalty.rho = max(self.penalty.rho / RELAXATION, FIRST_PENALTY)
        return None

    def _leaves_saddle(self) -> bool:
        """The penalty is stiff, so that only curvature along the active rows counts."""
        rho = self.penalty.rho
        self.penalty.reset(self.box.y, max(rho, STIFF_PENALTY))
        left = leaves_saddle(self.box, self.penalty.lagrangian())
        self.penalty.rho = self.penalty.rho if left else rho
        return left

    def _probe_infeasibility(self) -> Outcome | None:
        """The violation has no slope here. The point may be a saddle of it, or its differences too rough to tell."""
        if self._stagnant in (STAGNANT_TO_PROBE, STAGNANT_TO_STOP) and self._probes < MOST_PROBES:
            self._probes += 1
            self.problem.sharpen(self.box.point)
            if leaves_saddle(self.box, self.penalty.lagrangian()):
                self._stagnant, self._stuck, self.box.y = 0, 0, np.zeros(self.problem.m)
                self.penalty.reset(self.box.y, min(self.penalty.rho, STIFF_PENALTY))
                self._revise_scales()
        if self._stagnant < STAGNANT_TO_STOP:
            return None
        if self.monitor.passes_at_limit():  # the violation is only noise
            return self.monitor.succeeded()
        return self.monitor.infeasible(self._excess / self.scales.rows)

    def _revise_scales(self) -> None:
        """Not once the iterates have settled: scales that still drifted would undo the growth of the penalty."""
        x = self.box.point.x
        if largest((x - self._scaled_at) / self.scales.sizes(x)) > SETTLED:
            self.scales.revise(self.problem, self.box.point)
            self._scaled_at = x

    def _violation_fell(self) -> bool:
        before, self._excess = self._excess, self.problem.excess(self.box.point.c)
        fell = self.scales.relative(self._excess) < VIOLATION_FALL * self.scales.relative(before)
        return fell or self.monitor.latest.verdict.feasible

    def _violation_is_stationary(self) -> bool:
        """Whether the sum of squares of the scaled violations has no slope, but into bounds and guarded rows."""
        problem, point, rows = self.problem, self.box.point, self.scales.rows
        y = self._excess / rows / rows
        if problem.keep_feasible.any():  # their multipliers hold the others back
            y = self.box.y * (largest(y * rows) / largest(self.box.y * rows * ~problem.keep_feasible))
        slope = float(np.linalg.norm(self.box.projected(point.jacobian.T @ y)))
        return slope <= STATIONARY_VIOLATION * largest(y * rows)
