"""Steers the barrier parameter ``mu``: down as fast as Mehrotra's rule allows, but never far ahead of the problem."""

from optim_ext.linalg.arrays import largest
from optim_ext.qp.interior import Iterate, Newton

LEAST_MU, MOST_MU = 1e-13, 100.0
FASTEST_FALL = 1e-2  # in one inner step
# A shifted model takes short steps with ease, which is no sign that the solution is near; a small residual is one.
REAL_SHIFT, FASTEST_SHIFTED_FALL, CENTRED = 1e-4, 0.5, 10.0
# A few short steps in a row mean that the iterate came too close to the boundary too soon, and mu goes back up.
SHORT_STEP, JAM, JAM_RISE = 0.1, 3, 5.0
# So it does if the line search keeps cutting steps short, which it does on and off: that count only fades.
FADING = 0.9
# Where the model is convex and true, short steps mean instead that the multipliers are far too small.
# That has its limit where the regularisation of the rows, times the multipliers, begins to relax them.
OUTGROWN, MOST_MULTIPLIER = 10.0, 1e5
MOST_CORRECTORS = 2
LINGERING, NEARLY_FEASIBLE, LEAST_LINGERING_MU = 25, 1e-2, 1e-9  # steps without a halving of mu, and where they count
# Less than half a step leaves the products above their target, so the next may rise to this share of their mean.
HALF_STEP, PRODUCT_SHARE = 0.5, 0.3
# A model that needs damping is often worst near a bound, as for 1 / x or log(x), so its steps keep further off.
# So do those of a shifted model with inequalities, whose curvature would carry them past their slacks.
REAL_DAMPING, WARY_FRACTION = 1e-10, 0.9


class BarrierParameter:
    def __init__(self, mu: float) -> None:
        self.mu, self.floor = mu, LEAST_MU
        self._short_steps, self._cuts, self._last_length = 0, 0.0, 1.0
        self._is_wary = self._is_centred = False
        self._most_mu, self._lowest_mu, self._steps_there = MOST_MU, mu, 0

    def set_floor(self, newton: Newton, damping: float) -> None:
        """The subproblem is only a model: solving it far better than the problem has been solved would jam the run."""
        (dual_error, row_error), duals = newton.errors(), newton.iterate.dual
        residual = max(dual_error / max(1.0, float(duals.sum()) / max(duals.size, 1)), row_error)
        is_shifted, is_damped = newton.shift > REAL_SHIFT, damping > REAL_DAMPING
        self._is_wary = is_damped or (is_shifted and newton.layout.slack_rows.size > 0)
        self._is_centred = residual <= CENTRED * self.mu
        self._end_lingering(row_error)
        error = min(max(residual, newton.iterate.mean_product()), 1.0)
        floor = 0.03 * error if is_shifted or is_damped else 1e-5 * error**2
        self.floor = max(min(floor, self.mu), LEAST_MU)

    def aim(self, newton: Newton) -> tuple[Iterate, float, float]:
        """Sets ``mu``, and returns a corrected direction towards it with its primal and dual step lengths."""
        is_shifted = newton.shift > REAL_SHIFT and not self._is_centred
        least, most = max(self.floor, (FASTEST_SHIFTED_FALL if is_shifted else FASTEST_FALL) * self.mu), self.mu
        if self._last_length < HALF_STEP and not is_shifted:
            most = max(most, min(PRODUCT_SHARE * newton.iterate.mean_product(), most / FASTEST_FALL))
        if max(self._short_steps, self._cuts) >= JAM:
            least = most = min(JAM_RISE * self.mu, self._most_mu)
            self._short_steps, self._cuts = 0, 0.0
        direction, self.mu = newton.predict_and_correct(least, most)
        direction, primal, dual = newton.lengthened(direction, self.mu, self._fraction(), MOST_CORRECTORS)
        self._last_length = min(primal, dual)
        self._short_steps = self._short_steps + 1 if self._last_length < SHORT_STEP else 0
        return direction, primal, dual

    def unjam(self, iterate: Iterate) -> None:
        """After a whole step on a convex model: scales up the iterate's multipliers, if they hold the steps back."""
        if self._short_steps >= JAM - 1 and self.mu < self._most_mu and largest(iterate.y) < MOST_MULTIPLIER:
            iterate.y, iterate.dual, self._short_steps = OUTGROWN * iterate.y, OUTGROWN * iterate.dual, 0
            self.mu = max(self.mu, min(OUTGROWN * self.mu, iterate.mean_product()))

    def note_search(self, was_cut_short: bool) -> None:
        self._cuts = self._cuts + 1 if was_cut_short else FADING * self._cuts

    def step_lengths(self, iterate: Iterate, direction: Iterate) -> tuple[float, float]:
        return iterate.step_lengths(direction, self._fraction())

    def _end_lingering(self, row_error: float) -> None:
        """A nonconvex barrier problem may keep a run wandering among its minima, which a lower ``mu`` tells apart."""
        if self.mu < self._lowest_mu / 2 or row_error > NEARLY_FEASIBLE:
            self._lowest_mu, self._steps_there = min(self.mu, self._lowest_mu), 0
        self._steps_there += 1
        if self._steps_there > LINGERING and self._lowest_mu > LEAST_LINGERING_MU:
            self.mu = self._most_mu = self._lowest_mu / JAM_RISE

    def _fraction(self) -> float:
        """Steps may go nearer to the boundary as ``mu`` falls."""
        return WARY_FRACTION if self._is_wary else max(0.99, 1 - max(self.mu, 1e-6))
