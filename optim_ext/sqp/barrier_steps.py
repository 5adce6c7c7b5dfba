"""Steps from a few primal-dual iterations on each subproblem, which carry on from one subproblem to the next.

The iterate stays strictly inside its bounds, and so does a slack for each inequality row. The barrier parameter and
all the multipliers carry over, so a run costs about as many factorisations as one large quadratic program.
"""

from dataclasses import replace

import numpy as np

from optim_ext.linalg.arrays import TINY, Vector, is_finite, largest
from optim_ext.linalg.kkt import KKTSystem
from optim_ext.qp.interior import Iterate, Layout, Newton, longest_step
from optim_ext.qp.primal_dual import pushed_inside
from optim_ext.qp.program import QuadraticProgram
from optim_ext.sqp.step import Step
from optim_ext.sqp.tune import DEBUG, T

PUSH = 1e-2  # how far inside its limits a cold start puts a variable or a slack
DUAL_SPREAD = 1e10  # a pair's product stays within this factor of mu


class BarrierSteps:
    def __init__(self, system: KKTSystem, mu: float, y: Vector, kept_feasible: Vector) -> None:
        self._system, self.mu, self._y, self._kept = system, mu, y, kept_feasible
        self._iterate: Iterate | None = None  # at p = 0; its slacks are relative to the rows' values
        self._shift = self._damping = 0.0
        self._inner_steps = T("inner0", 1)
        self._jams = 0
        self.least_mu = 1e-13
        self.outer_error = 1.0

    def compute(self, qp: QuadraticProgram, radius: float) -> Step | None:
        if self._iterate is None:
            self._layout = Layout(qp)
            self._iterate = self._first_iterate(qp)
        start = self._iterate
        self._newton = newton = Newton(qp, self._layout, self._system)
        newton.accuracy = T("acc", 1e-6)
        newton.trust = T('trust', 1.5)
        newton.linearise(start)
        dual_error, row_error = newton.errors()
        force = max(1.0, float(np.abs(start.dual).mean()) if start.dual.size else 0.0)
        error = max(dual_error / force, row_error, start.mean_product())
        self._floor = max(min(T("floor", 1e-3) * min(error, T("errcap", 1.0)) ** T("fpow", 1.5), self.mu), self.least_mu)
        if not newton.factor(self._damping, self._shift):
            return None
        self._shift = newton.shift if newton.shift > self._damping else self._shift / 3
        end = self._truncated_run(newton, start, radius)
        step = self._step(qp, end)
        if not step.is_descent():  # a plain Newton step for the barrier problem always is one
            newton.linearise(start)
            if self._taken > 1 and not newton.factor(self._damping, self._shift):
                return None
            direction = newton.direction(self.mu)
            end = start.moved(direction, *start.step_lengths(direction, self._fraction()))
            step = self._step(qp, end)
            self._full_y = start.y + direction.y
            step.y = self._full_y
            if DEBUG: print("   plain")
        self._end = end
        return step if is_finite(step.p) else None

    def _truncated_run(self, newton: Newton, start: Iterate, radius: float) -> Iterate:
        iterate = start
        for self._taken in range(1, self._inner_steps + 1):
            least = max(self._floor, (T("mudropsh", 0.2) if newton.shift > 1e-4 else T("mudrop", 0.01)) * self.mu)
            most = T("murise", 1.0) * self.mu
            if self._jams >= T("jams", 3):
                least = most = min(T("jamboost", 5.0) * self.mu, T("jamcap", 100.0))
                self._jams = T("jamreset", 0)
            direction, mu = newton.predict_and_correct(least, most)
            self.mu = mu
            primal, dual = iterate.step_lengths(direction, self._fraction())
            for _ in range(T("gondzio", 2)):
                if min(primal, dual) > 0.8:
                    break
                better = newton.centred(direction, primal, dual, mu)
                lengths = iterate.step_lengths(better, self._fraction())
                if lengths[0] * lengths[1] < 1.05 * primal * dual:
                    break
                direction, (primal, dual) = better, lengths
            if DEBUG: print(f"      mu {mu:.1e} floor {self._floor:.1e} a {primal:.2e} {dual:.2e} shift {newton.shift:.1e} p {largest(direction.w[:self._layout.n]):.1e}")
            self._jams = self._jams + 1 if min(primal, dual) < T('jam', 0.1) else 0
            self._full_y = iterate.y + direction.y
            moved = iterate.moved(direction, primal, dual)
            moved.y = iterate.y + (primal if T("yprimal", 1) else dual) * direction.y
            iterate = moved
            if self._taken == self._inner_steps or newton.shift > self._damping or mu <= self._floor and primal > 0.7:
                break
            if largest(iterate.w[: self._layout.n]) > radius:
                break
            newton.linearise(iterate)
            if not newton.factor_convex(self._damping):
                break
        return iterate

    def corrected(self, step: Step, length: float, row_error: Vector) -> Step | None:
        assert self._iterate is not None
        if not self._newton.is_factored:
            return None
        correction, layout = self._newton.correction(row_error), self._layout
        rates = step.gap_rates + correction.gap / (length * self._iterate.gap)
        share = longest_step(1 + length * step.gap_rates, length * (rates - step.gap_rates), 0.9)
        if share < 0.1:
            return None
        slack_change = step.slack_change.copy()
        slack_change[layout.slack_rows] += share * correction.w[layout.slacks] / length
        rates = step.gap_rates + share * (rates - step.gap_rates)
        return replace(step, p=step.p + share * correction.w[: layout.n] / length, slack_change=slack_change, gap_rates=rates)

    def accept(self, step: Step, length: float, row_change: Vector) -> Vector:
        start, end, layout = self._iterate, self._end, self._layout
        assert start is not None and step.gap_rates is not None
        w, gap = np.zeros(layout.size), start.gap * (1 + length * step.gap_rates)
        w[layout.slacks] = start.w[layout.slacks] + (length * step.slack_change - row_change)[layout.slack_rows]
        # A slack becomes its row's value if that is further inside, which removes the row's residual for nothing.
        at_row = gap - layout.sign * w[layout.at]
        gain = layout.by_variable(np.log(np.maximum(at_row, TINY) / gap))
        reset = gain > 0
        reset[layout.slacks] |= self._kept[layout.slack_rows] & (gain[layout.slacks] > -50)
        w[reset], gap = 0.0, np.where(reset[layout.at], at_row, gap)
        share = length if T("dualshare", 0) else 1.0
        dual = np.clip(start.dual + share * (end.dual - start.dual), self.mu / (DUAL_SPREAD * gap), DUAL_SPREAD * self.mu / gap)
        self._iterate = Iterate(w, start.y + length * (end.y - start.y), gap, dual)
        if length < 1:
            self._inner_steps = 1
            curvature = max(abs(step.curvature), abs(step.slope)) / (float(step.p @ step.p) + TINY)
            if length < T("damplen", 0.5):
                self._damping = max(T("dampup", 3.0) * self._damping, min(T("damp0", 0.1) * curvature / length, 1e3))
        else:
            self._inner_steps = min(2 * self._inner_steps, T("inner", 1))
            self._damping = self._damping / T("dampdown", 10.0) if self._damping > 1e-12 else 0.0
        return self._iterate.y

    def _fraction(self) -> float:
        return max(0.99, 1 - max(self.mu, 1e-6))

    def _first_iterate(self, qp: QuadraticProgram) -> Iterate:
        layout = self._layout
        margin = np.where(self._kept, 1e-10, max(min(T("spush", PUSH), self.mu / 10), 1e-8) if self.mu < 1e-2 else T("spush", PUSH))
        slacks = pushed_inside(np.zeros(layout.m), qp.row_lower, qp.row_upper, margin, PUSH)
        w = np.concatenate([np.zeros(layout.n), slacks[layout.slack_rows]])
        gap = np.maximum(layout.gaps(qp, w), 1e-16)
        dual = self.mu / gap if T("z0", 0) == 0 else np.minimum(T("z0", 0), 1e3 * self.mu / gap)
        y = self._y.copy()
        y[layout.slack_rows] = -layout.by_variable(layout.sign * dual)[layout.slacks]
        return Iterate(w, y, gap, dual)

    def _step(self, qp: QuadraticProgram, end: Iterate) -> Step:
        start, layout = self._iterate, self._layout
        assert start is not None
        p, motion = end.w[: layout.n], qp.jacobian @ end.w[: layout.n]
        residual, slack_change = np.where(layout.is_equality, -qp.row_lower, 0.0), np.where(layout.is_unlimited, motion, 0.0)
        residual[layout.slack_rows] = -start.w[layout.slacks]
        slack_change[layout.slack_rows] = (end.w - start.w)[layout.slacks]
        rates = end.gap / start.gap - 1
        slope = float(qp.gradient @ p) - self.mu * float(rates.sum())
        curvature = float(p @ (qp.hessian @ p))
        y = self._full_y if T("meritfull", 0) else end.y
        convex = self._newton.shift <= self._damping
        return Step(p, y, residual, slack_change, motion - slack_change, slope, curvature, self.mu, rates, convex)
