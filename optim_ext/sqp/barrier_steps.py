"""Steps from a few primal-dual iterations on each subproblem, which carry on from one subproblem to the next.

The iterate stays strictly inside its bounds, and so does a slack for each inequality row. The barrier parameter and
all the multipliers carry over, so a run costs about as many factorisations as one large quadratic program.
"""

from dataclasses import replace

import numpy as np

from optim_ext.linalg.arrays import TINY, Mask, Vector, is_finite, largest
from optim_ext.linalg.kkt import KKTSystem
from optim_ext.qp.interior import Iterate, Layout, Newton, longest_step
from optim_ext.qp.primal_dual import pushed_inside
from optim_ext.qp.program import QuadraticProgram
from optim_ext.sqp.step import Step
from optim_ext.sqp.tune import DEBUG, T

LEAST_MU = 1e-13
DUAL_SPREAD = 1e10  # a pair's product stays within this factor of mu


def push_for(mu: float) -> float:
    """How far inside its limits a variable or a slack starts."""
    return min(T("push", 1e-2), mu)


class BarrierSteps:
    def __init__(self, system: KKTSystem, mu: float, y: Vector, kept_feasible: Mask, most_inner: int) -> None:
        self._system, self.mu, self._y, self._kept, self._most_inner = system, mu, y, kept_feasible, most_inner
        self._start: Iterate | None = None  # at p = 0; its slacks are measured from the rows' values
        self._shift = 0.0  # the latest that made a model convex
        self._damping = 0.0  # a proximal term, raised by steps that had to be cut short
        self._inner_steps, self._jams, self._shifts_in_a_row = 1, 0, 0

    def compute(self, qp: QuadraticProgram, radius: float) -> Step | None:
        if self._start is None:
            self._layout = Layout(qp)
            self._start = self._first_iterate(qp)
        start = self._start
        self._newton = newton = Newton(qp, self._layout, self._system, accuracy=T("acc", 1e-6))
        newton.trust = T("trust", 1.2)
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
            self._end = start.moved(direction, *start.step_lengths(direction, self._fraction()))
            step = replace(self._step(qp, start, self._end), y=start.y + direction.y)
            if DEBUG: print("   plain")
        return step if is_finite(step.p) else None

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
            gap = self._reset_slacks(w, gap)
        dual = np.clip(end.dual, self.mu / (DUAL_SPREAD * gap), DUAL_SPREAD * self.mu / gap)
        y = start.y + length * (end.y - start.y)
        if T("ysync", 1): y[layout.slack_rows] = -layout.by_variable(layout.sign * dual)[layout.slacks]  # of the right sign
        self._start = Iterate(w, y, gap, dual)

        self._inner_steps = min(2 * self._inner_steps, self._most_inner) if length == 1 else 1
        if length == 1:
            self._damping = self._damping / T("dampdown", 10.0) if self._damping > 1e-12 else 0.0
        elif length < T("damplen", 0.2):
            curvature = max(abs(step.curvature), abs(step.slope)) / (float(step.p @ step.p) + TINY)
            self._damping = max(T("dampup", 3.0) * self._damping, min(T("damp0", 0.1) * curvature / length, 1e3))
        return self._start.y

    def _factor(self) -> bool:
        """While the model keeps needing a shift, only every third iteration spends a factorisation on trying none."""
        is_hopeless = self._shifts_in_a_row >= 2 and self._shifts_in_a_row % T("retry", 3) != 1 and self._shift > 1e-4
        if not self._newton.factor(max(self._damping, self._shift / 3 if is_hopeless else 0.0), self._shift):
            return False
        is_shifted = self._newton.shift > self._damping
        self._shifts_in_a_row = self._shifts_in_a_row + 1 if is_shifted else 0
        self._shift = self._newton.shift if is_shifted else self._shift
        return True

    def _truncated_run(self, iterate: Iterate, radius: float) -> Iterate:
        """Inner steps, until one passes the radius, ``mu`` reaches its floor, or the model proves not convex."""
        newton, floor = self._newton, self._mu_floor(iterate)
        for taken in range(1, self._inner_steps + 1):
            direction, primal, dual = self._inner_direction(iterate, floor)
            iterate = replace(iterate.moved(direction, primal, dual), y=iterate.y + primal * direction.y)
            if taken == self._inner_steps or newton.shift > self._damping or (self.mu <= floor and primal > 0.7):
                break
            if largest(iterate.w[: self._layout.n]) > radius:
                break
            newton.linearise(iterate)
            if not newton.factor_convex(self._damping):
                break
        return iterate

    def _mu_floor(self, start: Iterate) -> float:
        """The subproblem is only a model: solving it far better than the problem has been solved would jam the run."""
        dual_error, row_error = self._newton.errors()
        force = max(1.0, float(start.dual.mean())) if start.dual.size else 1.0
        error = min(max(dual_error / force, row_error, start.mean_product()), T("errcap", 1.0))
        floor = T("shfloor", 0.03) * error if self._newton.shift > max(self._damping, 1e-4) else T("floor", 0.003) * error**1.5
        return max(min(floor, self.mu), LEAST_MU)

    def _inner_direction(self, iterate: Iterate, floor: float) -> tuple[Iterate, float, float]:
        """Sets ``mu``, and returns a corrected direction with its primal and dual step lengths."""
        newton = self._newton
        # A shifted model takes short steps with ease, which is no sign that the solution is near.
        least, most = max(floor, (T("mudropsh", 0.5) if newton.shift > 1e-4 else T("mudrop", 0.01)) * self.mu), self.mu
        if self._jams >= T("jams", 3):  # too close to the boundary too soon
            least = most = min(T("jamboost", 5.0) * self.mu, 100.0)
            self._jams = 0
        direction, self.mu = newton.predict_and_correct(least, most)
        primal, dual = iterate.step_lengths(direction, self._fraction())
        for _ in range(T("gondzio", 2)):
            if min(primal, dual) > T("genough", 0.8):
                break
            centred = newton.centred(direction, primal, dual, self.mu)
            lengths = iterate.step_lengths(centred, self._fraction())
            if lengths[0] * lengths[1] < 1.05 * primal * dual:
                break
            direction, (primal, dual) = centred, lengths
        self._jams = self._jams + 1 if min(primal, dual) < T("jam", 0.1) else 0
        if DEBUG: print(f"      mu {self.mu:.1e} floor {floor:.1e} a {primal:.2e} {dual:.2e} shift {newton.shift:.1e}")
        return direction, primal, dual

    def _fraction(self) -> float:
        """How much of the way to the boundary a step may go."""
        return max(T("tau", 0.95), 1 - max(self.mu, 1e-6))

    def _reset_slacks(self, w: Vector, gap: Vector) -> Vector:
        """Moves a slack to its row's value if that is further inside, or if the row is kept feasible. Returns the gaps."""
        layout = self._layout
        at_row = gap - layout.sign * w[layout.at]
        gain = layout.by_variable(np.log(np.maximum(at_row, TINY) / gap))
        reset = gain > 0
        reset[layout.slacks] |= self._kept[layout.slack_rows] & (gain[layout.slacks] > -50)
        w[reset] = 0.0
        return np.where(reset[layout.at], at_row, gap)

    def _first_iterate(self, qp: QuadraticProgram) -> Iterate:
        """On the central path as far as the pairs go: each dual is ``mu`` over its gap, or what ``y`` says if more."""
        layout = self._layout
        margin = np.where(self._kept, 1e-10, min(T("spush", 0.1), self.mu))
        slacks = pushed_inside(np.zeros(layout.m), qp.row_lower, qp.row_upper, margin, T("sshare", 0.1))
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
        motion, rates = qp.jacobian @ p, end.gap / start.gap - 1
        residual = np.where(layout.is_equality, -qp.row_lower, 0.0)
        residual[layout.slack_rows] = -start.w[layout.slacks]
        slack_change = np.where(layout.is_unlimited, motion, 0.0)
        slack_change[layout.slack_rows] = end.w[layout.slacks] - start.w[layout.slacks]
        slope, curvature = float(qp.gradient @ p) - self.mu * float(rates.sum()), float(p @ (qp.hessian @ p))
        is_convex = self._newton.shift <= self._damping < 1e-6
        return Step(p, end.y, residual, slack_change, motion - slack_change, slope, curvature, self.mu, rates, is_convex)
