"""The merit function of Boggs, Kearsley and Tolle, and their rule for its penalty, which is ``2 / d`` in the paper.

With ``Z`` the distances of the slacks from their limits, its weights and its multipliers are

    W = (J J' + Z)^-1,        multipliers = -W J grad f,

so ``r'W r`` is the square of the distance to the linearised rows, and the multipliers are those that best balance the
gradient, at a cost ``Z`` for using a row that is not active. Three things are added here.

* Bounds, which are rows in the paper, always hold. They are eliminated, which leaves ``J (I + S)^-1 J'`` with ``S``
  the sum of the reciprocal distances to them. Two limits of one row combine in the same way.
* Where the gradients are dependent, the fit says nothing of the multipliers, and the paper's go wild. So they pay
  ``REGULARISATION`` for differing from the subproblem's. That also bounds ``W``, and leaves no bias at a solution.
* With a barrier, it is the barrier function's gradient that they balance.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from optim_ext.linalg.arrays import EPS, Vector
from optim_ext.linalg.kkt import KKTSystem
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem
from optim_ext.sqp.merit import descending_penalty
from optim_ext.sqp.scaling import Scaling
from optim_ext.sqp.step import Step

REGULARISATION = 1e-8  # the square of the least slope that counts, in rows whose largest is about 1
REMEMBERED = 5  # iterates, to none of which the next step may go back
ORTHOGONAL, WELL_AIMED = 0.1, 0.5  # cosines between a step and the way down


@dataclass(slots=True, eq=False, repr=False)
class _Visit:
    point: Point
    logarithms: float  # of the distances to the limits, summed
    residual: Vector


class LeastSquaresMerit:
    def __init__(self, problem: Problem, scaling: Scaling, system: KKTSystem, penalty: float) -> None:
        self._problem, self._scaling, self._system = problem, scaling, system
        self._identity = sp.eye_array(problem.n, format="csr")
        self.multipliers, self.penalty = np.zeros(problem.m), penalty
        self._visits: deque[_Visit] = deque(maxlen=REMEMBERED)
        self._may_relax = False

    def freeze(self, point: Point, step: Step) -> None:
        visit = self._fit(point, step)
        weighted = self.weighted(step.residual)
        self._bar_return(visit, step.mu, float(step.residual @ weighted))
        self._aim(step, weighted)
        self._visits.append(visit)
        # The penalty may not fall merely because a step has done much for the rows.
        lagrangian = step.slope + float(self.multipliers @ step.residual_change)
        self._may_relax = lagrangian < self.penalty / 4 * float(weighted @ step.residual_change)

    def weighted(self, residual: Vector) -> Vector:
        return self._system.solve(np.zeros(self._problem.n), -residual, accuracy=1.0)[1]

    def gradient(self, weighted_residual: Vector) -> Vector:
        """Of the frozen function at its own point: by the scaled variables, and then by the slacks."""
        return self._slopes + self._pull(self.multipliers + self.penalty * weighted_residual)

    def _fit(self, point: Point, step: Step) -> _Visit:
        """Factors ``W``, and finds the multipliers."""
        qp, n = self._scaling.program(self._problem, point, self._identity), self._problem.n
        below = np.maximum(np.concatenate([-qp.lower, -step.residual - qp.row_lower]), EPS)
        above = np.maximum(np.concatenate([qp.upper, qp.row_upper + step.residual]), EPS)
        self._jacobian, self._is_equality = qp.jacobian, qp.row_lower == qp.row_upper
        self._slopes = step.mu * (1 / above - 1 / below)
        self._slopes[:n] += qp.gradient
        self._slopes[n:][self._is_equality] = 0.0
        nearness = 1 / below + 1 / above
        distances, regularisation = 1 / np.maximum(nearness[n:], EPS), REGULARISATION
        self._system.load(self._identity, qp.jacobian, stiff=False)
        while not self._system.factor(nearness[:n], distances + regularisation) and regularisation < np.inf:
            regularisation *= 1e4  # only rounding can have spoilt it
        guess = distances * self._slopes[n:] + regularisation * step.y
        self.multipliers = self._system.solve(-self._slopes[:n], -guess)[1]
        gaps = np.concatenate([below, above])
        return _Visit(point, float(np.log(gaps[gaps < np.inf]).sum()) if step.mu else 0.0, step.residual)

    def _bar_return(self, now: _Visit, mu: float, square: float) -> None:
        """Moves the penalty, twofold at most: down if it may, to a value at which the last iterates all look worse."""
        least, most = 0.0, np.inf
        for then in self._visits:
            higher = self._scaling.objective * (then.point.f - now.point.f) - mu * (then.logarithms - now.logarithms)
            higher += float(self.multipliers @ (then.residual - now.residual))
            further = (float(then.residual @ self.weighted(then.residual)) - square) / 2
            if further > 0:
                least = max(least, -higher / further)
            elif further < 0:
                most = min(most, -higher / further)
        if least <= most:
            wanted = min(max(self.penalty / 2 if self._may_relax else self.penalty, least), most)
            self.penalty = min(max(wanted, self.penalty / 2, EPS), 2 * self.penalty)

    def _aim(self, step: Step, weighted: Vector) -> None:
        """Doubles the penalty if the step is nearly across the slope, and some penalty would mend that."""
        move = np.concatenate([step.p, step.slack_change])

        def is_within(cosine: float, gradient: Vector) -> bool:
            return bool(-(gradient @ move) > cosine * np.linalg.norm(gradient) * np.linalg.norm(move))

        if not is_within(ORTHOGONAL, self.gradient(weighted)) and is_within(WELL_AIMED, self._pull(weighted)):
            self.penalty *= 2
        # The paper stops there, but a search along a step that does not descend would be wasted.
        self.penalty = max(self.penalty, descending_penalty(step, self.multipliers, weighted))

    def _pull(self, forces: Vector) -> Vector:
        """The gradient of ``forces'r``. An equality has no slack to move."""
        return np.concatenate([forces @ self._jacobian, np.where(self._is_equality, 0.0, -forces)])
