"""The search for the best fit: rounds of drawn points, of which the most promising are fitted locally.

The parameters that enter linearly are never drawn, since a linear fit gives them. The first round draws the others
afresh. Later ones also vary the best fits so far, led by what those leave over, and so add one term at a time. All of
that is by least squares within the bounds; a last local fit brings in the user's norm and constraints.
"""

from typing import NamedTuple

import numpy as np

from optim_ext.adapter.fits.draws import Draws
from optim_ext.adapter.fits.landscape import Budget, Found, Landscape
from optim_ext.adapter.fits.patterns import despiked, winsorised
from optim_ext.adapter.fits.projection import LINES_TRIED, Projection
from optim_ext.linalg.arrays import Dense, Vector

DRAWS = 50  # of each sort in a round, for each parameter that is drawn
FITTED = 2  # of each sort in a round
SHAKEN = 6  # so few, since the best of many would be the least shaken
MOST_ROUNDS = 16
SAME = 1e-3  # the relative difference in cost within which two fits count as one
NEAR = 0.1  # a draw whose residuals differ from earlier ones by less than this share of their squares is not new
CONFIRMED = 3  # visits to a minimum


class Drawn(NamedTuple):
    squares: float
    x: Vector
    residuals: Vector


class Search:
    def __init__(self, landscape: Landscape, budget: Budget) -> None:
        self.landscape, self._budget = landscape, budget
        self._rng = np.random.default_rng(0)
        self._draws = Draws(landscape.axes, landscape.y, self._rng)
        points = landscape.lively_points(LINES_TRIED)
        # A linear fit cannot keep to rows that must hold at every call.
        is_allowed = len(points) > 1 and not landscape.guards
        self.project = Projection(landscape.predict, landscape.lower, landscape.upper, points, is_allowed)
        self._others = others = self.project.others
        self._lower, self._upper = landscape.lower[others], landscape.upper[others]
        self._minima: list[Found] = []  # the best first
        self._aim = landscape.target  # what the least squares of this round are fitted to
        self._seen: list[Vector] = []  # the curves at the start and the end of each local fit
        self._led_to: list[tuple[Vector, Found]] = []  # from the curve of a least-squares fit to the user's fit

    def run(self, known: Found) -> Found | None:
        """The best fit, or None if the model and the constraints allowed no point."""
        self._record(known)
        if not self._others.size:  # the cost is convex, unless the loss or the constraints are not
            self._prepare(0)
            self._record(self._settled(self.project(np.zeros(0), self._aim)[0]), CONFIRMED)
        idle = 0
        for turn in range(MOST_ROUNDS if self._others.size else 0):
            before = self._minima[:1]
            self._prepare(turn)
            self._round(turn, int(min(DRAWS * min(self._others.size + 1, 5), self._budget.left / 4)))
            idle = idle + 1 if self._minima[:1] == before else 0
            if self._budget.left < 2 * DRAWS or idle >= self._patience():
                break
        return self._minima[0] if self._minima else None

    def refit(self, others: Vector, aim: Vector) -> Vector:
        """All the parameters, after a local fit of those that are not linear."""
        bounds = (self._lower, self._upper)
        fit = self.landscape.descend(lambda values: self.project(values, aim)[1], others, self._budget, bounds=bounds)
        return self.project(others if fit is None else fit.x, aim)[0]

    def _prepare(self, turn: int) -> None:
        """Rounds take turns to look at the data and at what the best fit leaves over."""
        landscape = self.landscape
        best = self._minima[0].residuals if turn % 3 and self._minima else None
        if landscape.is_robust:  # least squares must not see the outliers, which stand out from neighbours or a fit
            if best is not None and turn % 3 == 2:
                self._aim = landscape.target + best - winsorised(best)
            else:
                self._aim = despiked(landscape.target, landscape.level, landscape.axes)
        left_over = landscape.centred(self._aim) if best is None else best + landscape.target - self._aim
        self._draws.attend_to(left_over)
        self._draws.boldness = 0.8 if turn % 2 else 0.1

    def _round(self, turn: int, count: int) -> None:
        landscape, draws, others = self.landscape, self._draws, self._others
        fresh = draws.fresh(2 * count, landscape.start[others], self._lower, self._upper, landscape.is_informed)
        ranked = self._ranked(fresh[:count])
        self._fit_best(ranked)
        # A fit that has been reached again and again has had its turn as a parent.
        minima = sorted(self._minima[:8], key=lambda found: found.visits // (2 * CONFIRMED))
        if parents := [found.x for found in minima[: 4 if turn else 1]] + [drawn.x for drawn in ranked[:4]]:
            chosen = np.array(parents)[(len(parents) * self._rng.random(count) ** 2).astype(int)][:, others]
            self._fit_best(self._ranked(draws.varied(chosen, fresh[count:], self._lower, self._upper)))
        if turn and self._minima and not landscape.is_noise(self._minima[0].residuals):
            best = np.tile(self._minima[0].x[others], (SHAKEN, 1))
            self._fit_best(self._ranked(draws.shaken(best, self._lower, self._upper)))

    def _patience(self) -> int:
        """How many rounds in a row may gain nothing."""
        if not self._minima:
            return 2
        best, size = self._minima[0], self._others.size
        if self.landscape.is_exact(best.residuals):
            return 0
        if self.landscape.is_noise(best.residuals):
            return 0 if best.visits >= CONFIRMED else 1
        return 2 + size * (1 if best.visits >= CONFIRMED else 2)

    def _ranked(self, values: Dense) -> list[Drawn]:
        """The projected points that are finite, the best first."""
        landscape, points = self.landscape, []
        self._budget.spent += len(values)
        for others in values:
            x, residuals = self.project(others, self._aim)
            if (squares := float(residuals @ residuals)) < np.inf:
                points.append(Drawn(squares, x, residuals))
        points.sort(key=lambda point: point.squares)
        if landscape.constraints and (inside := next((p for p in points if not landscape.violation(p.x)), None)):
            points.insert(0, inside)
        return points

    def _fit_best(self, ranked: list[Drawn]) -> None:
        fitted, seen = 0, np.array(self._seen).reshape(-1, self._aim.size) - self._aim
        for squares, x, residuals in ranked:
            if fitted == FITTED or self._budget.left < DRAWS:
                return
            theirs = np.einsum("ij,ij->i", seen, seen)
            is_near = squares + theirs - 2 * seen @ residuals < NEAR * squares
            if not np.count_nonzero(is_near & (squares > (1 - NEAR**2) * theirs)):
                self._seen.append(residuals + self._aim)
                self._record(self._settled(self.refit(x[self._others], self._aim), x))
                fitted, seen = fitted + 1, np.array(self._seen) - self._aim

    def _settled(self, x: Vector, drawn: Vector | None = None) -> Found:
        """The user's fit that is near ``x``, which is a least-squares fit from the point ``drawn``."""
        landscape = self.landscape
        found = landscape.at(x)
        if landscape.is_plain and found.cost < np.inf:
            return found
        near = SAME * np.square(found.residuals + landscape.target - self._aim).sum()
        known = next((end for start, end in self._led_to if np.square(start - found.residuals).sum() <= near), None)
        if known is None:
            is_hopeless = self._minima and np.inf > found.cost > self._minima[0].cost + abs(self._minima[0].cost)
            known = found if is_hopeless else landscape.settle(x, self._budget)
            self._led_to.append((found.residuals, known))
        elif found.cost == np.inf and drawn is not None:  # the constraints shut that fit out: try another way in
            known = landscape.settle(drawn, self._budget)
        return known

    def _record(self, found: Found, visits: int = 1) -> None:
        if found.cost == np.inf:
            return
        self._seen.append(found.residuals + self.landscape.target)
        for known in self._minima:
            if abs(found.cost - known.cost) <= SAME * abs(known.cost):
                known.visits += visits
                if self._distance(found.x) < self._distance(known.x):  # as between aliases
                    known.x, known.residuals = found.x, found.residuals
                return
        found.visits = visits
        self._minima = sorted([*self._minima, found], key=lambda known: known.cost)

    def _distance(self, x: Vector) -> float:
        """From the start, in orders of magnitude."""
        start = self.landscape.start
        return float(np.log1p(np.abs(x - start) / np.where(start == 0, 1.0, np.abs(start))).sum())
