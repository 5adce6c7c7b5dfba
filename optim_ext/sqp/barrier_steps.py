"""Steps from a few primal-dual iterations on each subproblem, which carry on from one subproblem to the next.

The iterate stays strictly inside its bounds, and so does a slack for each inequality row. The barrier parameter and
all the multipliers carry over, so a run costs about as many factorisations as one large quadratic program.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from optim_ext.linalg.arrays import TINY, Mask, Vector, is_finite, largest
from optim_ext.linalg.kkt import KKTSystem
from optim_ext.linalg.magnitude import Magnitude
from optim_ext.qp.interior import LEAST_SHIFT, Iterate, Layout, Newton, longest_step
from optim_ext.qp.primal_dual import pushed_inside
from optim_ext.qp.program import QuadraticProgram
from optim_ext.sqp.barrier_parameter import BarrierParameter
from optim_ext.sqp.curvature import Curvature
from optim_ext.sqp.step import Step

DUAL_SPREAD = 1e10  # a pair's product stays within this factor of mu
BLOCKED_SHARE, MOST_BLOCKED_STEPS = 0.03, 8
CUT_SHORT = 0.2  # a step of which less is taken raises the damping
DEEPEST_CUT = 1e-2  # that is put down to curvature: a deeper one comes from rounding, or from wild multipliers
HIGH_MU = 1e-5
HELD = 1e-3  # the greatest gap of a bound that may be active


def push_for(mu: float) -> float:
    """How far inside its limits a variable or a slack starts."""
    return min(1e-2, mu)


class BarrierSteps:
    def __init__(
        self, system: KKTSystem, curvature: Curvature, mu: float, y: Vector, kept_feasible: Mask, most_inner: int
    ) -> None:
        self._system, self._y, self._kept, self._most_inner = system, y, kept_feasible, most_inner
        self._curvature, self._barrier = curvature, BarrierParameter(mu)
        self._start: Iterate | None = None  # at p = 0; its slacks are measured from the rows' values
        self.idle = np.zeros(0, int)  # the variables on which nothing has depended so far
        self._shift = 0.0  # the latest that made a model convex
        self._damping = 0.0  # a proximal term, raised by steps that had to be cut short
        self._inner_steps, self._blocked_steps, self._shifts_in_a_row = 1, 0, 0

    @property
    def mu(self) -> float:
        return self._barrier.mu

    def compute(self, qp: QuadraticProgram, radius: float) -> Step | None:
        if self._start is None:
            self._layout = Layout(qp)
            self._start, self.idle = self._first_iterate(qp), np.arange(self._layout.n)
        start = self._start
        self._newton = newton = Newton(qp, self._layout, self._system, accuracy=min(max(self.mu, 1e-6), 1e-3))
        self._note_idle(qp)
        newton.linearise(start)
        if not self._factor():
            return None
        self._end = self._truncated_run(start, radius)
        step = self._step(qp, start, self._end)
        if not step.is_descent():  # a plain Newton step for the barrier problem always is one
            if newton.iterate is not start:
                newton.linearise(start)
                if not newton.factor(self._damping, self._shift):
                    return None
            direction = newton.direction(self.mu)
            self._end = start.moved(direction, *self._barrier.step_lengths(start, direction))
            step = replace(self._step(qp, start, self._end), y=start.y + direction.y)
        return step if is_finite(step.p) and not self._is_blocked(step) else None

    def corrected(self, step: Step, length: float, row_error: Vector) -> Step | None:
        assert self._start is not None and step.gap_rates is not None
        if not self._newton.is_factored:
            return None
        correction, layout = self._newton.correction(row_error / length), self._layout
        rates = correction.gap / self._start.gap
        share = longest_step(1 + length * step.gap_rates, length * rates, 0.9)
        if share < 0.1:
            return None
        slack_change = step.slack_change.copy()
        slack_change[layout.slack_rows] += share * correction.w[layout.slacks]
        p = step.p + share * correction.w[: layout.n]
        return replace(step, p=p, slack_change=slack_change, gap_rates=step.gap_rates + share * rates)

    def accept(self, step: Step, length: float, row_change: Vector) -> Vector:
        start, end, layout = self._start, self._end, self._layout
        assert start is not None and step.gap_rates is not None
        w, gap = np.zeros(layout.size), start.gap * (1 + length * step.gap_rates)
        w[layout.slacks] = start.w[layout.slacks] + (length * step.slack_change - row_change)[layout.slack_rows]
        if layout.slack_rows.size:
            self._reset_slacks(w, gap)
        dual = np.clip(end.dual, self.mu / (DUAL_SPREAD * gap), DUAL_SPREAD * self.mu / gap)
        y = start.y + length * (end.y - start.y)
        y[layout.slack_rows] = -layout.by_variable(layout.sign * dual)[layout.slacks]  # of the right sign
        self._start = Iterate(w, y, gap, dual)
        if length == 1 and self._newton.shift <= self._damping:
            self._barrier.unjam(self._start)

        self._inner_steps = min(2 * self._inner_steps, self._most_inner) if length == 1 else 1
        is_cut_short = length < CUT_SHORT and self._curvature.is_true  # a quasi-Newton model learns from the step
        self._barrier.note_search(is_cut_short)
        if length == 1:
            self._damping = (
                self._damping / (10 if self._shifts_in_a_row and layout.slack_rows.size else 100)
                if self._damping > 1e-12
                else 0.0
            )
        elif is_cut_short:
            curvature = max(abs(step.curvature), abs(step.slope)) / (float(step.p @ step.p) + TINY)
            self._damping = max(3 * self._damping, min(0.1 * curvature / max(length, DEEPEST_CUT), 1e3))
        return self._start.y

    def bound_multipliers(self) -> Vector | None:
        """While the barrier is so high that the iterate cannot be optimal; after that, None."""
        if (start := self._start) is None or not (start.gap.size and self.mu > HIGH_MU):
            return None
        return -self._layout.by_variable(self._layout.sign * start.dual)[: self._layout.n]

    def landing(self) -> Iterator[tuple[Vector, Vector]]:
        """Steps onto the active bounds that leave the rows as they are, the boldest first; with the side of each."""
        if (start := self._start) is None or not self._newton.is_factored:
            return
        layout, tried = self._layout, 0
        for clearness in (1.0, 1e-4):
            pairs = (layout.at < layout.n) & (start.gap < np.minimum(clearness * start.dual, HELD))
            if (count := int(np.count_nonzero(pairs))) not in (0, tried):
                tried, sides = count, layout.by_variable(-layout.sign * pairs)[: layout.n]
                p = layout.by_variable(-layout.sign * start.gap * pairs)[: layout.n]
                if layout.m:
                    p += self._newton.correction(self._system.along_rows(p)).w[: layout.n]
                yield p, sides

    def inverse(self, force: Vector) -> Vector:
        """The latest model's step for this force, along the active rows and bounds."""
        layout, iterate = self._layout, self._newton.iterate
        is_free = layout.by_variable(iterate.gap < iterate.dual)[: layout.n] == 0
        return is_free * self._system.solve(is_free * force, np.zeros(layout.m))[0]

    def _note_idle(self, qp: QuadraticProgram) -> None:
        """Strikes off the variables that the objective or a row is seen to depend on."""
        if self.idle.size:
            self.idle = self.idle[qp.gradient[self.idle] == 0]
        for matrix in (qp.jacobian, qp.hessian)[: 1 + self._curvature.is_true]:
            if self.idle.size:
                self.idle = self.idle[Magnitude(matrix).weighted(np.ones(matrix.shape[0]))[self.idle] == 0]

    def _factor(self) -> bool:
        """While the model keeps needing a shift, only every third iteration spends a factorisation on trying none."""
        is_hopeless = self._shifts_in_a_row >= 2 and self._shifts_in_a_row % 3 != 1
        least = max(self._damping, self._shift / 3, LEAST_SHIFT) if is_hopeless else self._damping
        if not self._newton.factor(least, self._shift):
            return False
        is_shifted = self._newton.shift > self._damping
        self._shifts_in_a_row = self._shifts_in_a_row + 1 if is_shifted else 0
        self._shift = self._newton.shift if is_shifted else self._shift
        return True

    def _truncated_run(self, iterate: Iterate, radius: float) -> Iterate:
        """Inner steps, until one passes the radius, ``mu`` reaches its floor, or the model proves not convex."""
        newton, barrier = self._newton, self._barrier
        barrier.set_floor(newton, self._damping)
        for taken in range(1, self._inner_steps + 1):
            direction, primal, dual = barrier.aim(newton)
            iterate = iterate.moved(direction, primal, dual)
            is_solved = barrier.mu <= barrier.floor and primal > 0.7
            is_too_long = largest(iterate.w[: self._layout.n]) > radius
            if is_solved or is_too_long or taken == self._inner_steps or newton.shift > self._damping:
                break
            newton.linearise(iterate)
            if not newton.factor_convex(self._damping):
                break
        return iterate

    def _is_blocked(self, step: Step) -> bool:
        """Whether step after step has failed to close the rows' residual, as when the bounds are in the way."""
        squared = float(step.residual @ step.residual)
        is_blocked = squared > 1e-12 and -float(step.residual @ step.residual_change) < BLOCKED_SHARE * squared
        self._blocked_steps = self._blocked_steps + 1 if is_blocked else 0
        return self._blocked_steps > MOST_BLOCKED_STEPS

    def _reset_slacks(self, w: Vector, gap: Vector) -> None:
        """Moves a slack to its row's value if that is further inside, or is kept feasible."""
        layout = self._layout
        pairs, slacks = layout.slack_pairs, w[layout.slacks]
        owners, old = layout.at[pairs] - layout.n, gap[pairs]
        at_row = old - layout.sign[pairs] * slacks[owners]
        gain = np.bincount(owners, np.log(np.maximum(at_row, TINY) / old), slacks.size)
        reset = gain > np.where(self._kept[layout.slack_rows], -50.0, 0.0)
        slacks[reset], gap[pairs] = 0.0, np.where(reset[owners], at_row, old)

    def _first_iterate(self, qp: QuadraticProgram) -> Iterate:
        """On the central path as far as the pairs go: each dual is ``mu`` over its gap, or what ``y`` says if more."""
        layout = self._layout
        margin = np.where(self._kept, 1e-10, min(0.1, self.mu))
        slacks = pushed_inside(np.zeros(layout.m), qp.row_lower, qp.row_upper, margin, 0.1)
        w = np.concatenate([np.zeros(layout.n), slacks[layout.slack_rows]])
        gap = np.maximum(layout.gaps(qp, w), 1e-16)
        dual, y = self.mu / gap, self._y.copy()
        if np.count_nonzero(y):
            pull = np.concatenate([qp.gradient + y @ qp.jacobian, -y[layout.slack_rows]])
            dual = np.clip(layout.sign * pull[layout.at], dual, 1e4 * dual)
        y[layout.slack_rows] = -layout.by_variable(layout.sign * dual)[layout.slacks]
        return Iterate(w, y, gap, dual)

    def _step(self, qp: QuadraticProgram, start: Iterate, end: Iterate) -> Step:
        layout, p = self._layout, end.w[: self._layout.n]
        if self.idle.size:  # the barrier alone would drive these to the middle of their bounds, or off to infinity
            p[self.idle], pairs = 0.0, np.isin(layout.at, self.idle)
            end.gap[pairs], end.dual[pairs] = start.gap[pairs], self.mu / start.gap[pairs]
        motion, rates = self._system.along_rows(p), end.gap / start.gap - 1
        residual = np.where(layout.is_equality, -qp.row_lower, 0.0)
        residual[layout.slack_rows] = -start.w[layout.slacks]
        slack_change = np.where(layout.is_unlimited, motion, 0.0)
        slack_change[layout.slack_rows] = end.w[layout.slacks] - start.w[layout.slacks]
        slope, curvature = float(qp.gradient @ p) - self.mu * float(rates.sum()), float(p @ self._system.curved(p))
        is_convex = self._newton.shift <= self._damping < 1e-6
        residual_change = motion - slack_change
        return Step(p, end.y, residual, slack_change, residual_change, slope, curvature, self.mu, rates, is_convex)
