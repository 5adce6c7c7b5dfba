"""A unit for each variable: the trust region is a ball in these, so that the user's own units do not matter."""

import numpy as np

from optim_ext.linalg.arrays import TINY, Matrix, Vector, is_operator, largest, scattered
from optim_ext.linalg.low_rank import LowRankSum
from optim_ext.problem.domain import Domain
from optim_ext.problem.point import Point

FADING = 0.5  # of the stiffness seen at earlier iterates, so that an inflection does not stretch the region
ALIKE = 100.0  # units guessed without curvature are taken as equal when within this factor of their mean
MANY = 0.3  # if this share of them is not, none is
MOST_BALANCINGS = 12


class Units:
    """Lengths over which each variable changes ``f`` equally, and no longer than 1, the variable or its box."""

    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        self._probe_units: Vector | None = None
        self._least_cap = np.maximum(domain.least_lengths, 1.0)
        self._stiffness = self._peak = np.zeros(domain.width.size)

    def at(self, point: Point, hessian: Matrix) -> tuple[Vector, Vector]:
        """The units, and the sizes of the Hessian's diagonal entries: estimates, if it has no entries."""
        if is_operator(hessian):
            diagonal = self._probed_diagonal(point, hessian)
        elif isinstance(hessian, LowRankSum):
            diagonal = hessian.base.diagonal() + np.einsum("ij,ij->i", hessian.columns, hessian.columns)
        else:
            diagonal = np.abs(hessian.diagonal())
        return self.balanced(point, diagonal), diagonal

    def balanced(self, point: Point, curvature: Vector) -> Vector:
        domain, slope, magnitude = (
            self._domain,
            np.abs(point.gradient),
            np.minimum(np.abs(point.x), self._domain.lengths(point.x)),
        )
        # A start at zero says nothing of a variable's size, but the Newton step in that variable alone does.
        self._peak = np.maximum(self._peak, magnitude)
        typical = np.fmin(domain.least_lengths, np.maximum(self._peak, slope / curvature))
        size = np.minimum(np.maximum(magnitude, typical), domain.width)
        change = largest(size * (slope + curvature * size)) or largest(curvature * domain.least_lengths**2) + TINY
        self._stiffness = np.maximum(FADING * self._stiffness, curvature + slope / change * slope)
        longest = np.minimum(np.maximum(magnitude, self._least_cap), domain.width)
        return np.minimum(np.sqrt(change / self._stiffness), longest)

    def _probed_diagonal(self, point: Point, operator: Matrix) -> Vector:
        """Takes the diagonal to be level in some units, which it corrects until no row is grossly out of line."""
        units = guess_units(self._domain, point) if self._probe_units is None else self._probe_units
        for turn in range(MOST_BALANCINGS):
            probes = scattered(units.size, 2 * turn), scattered(units.size, 2 * turn + 1)
            rows = np.maximum(*(np.abs(units * (operator @ (units * probe))) for probe in probes))
            curved = rows > 0
            level = float(np.median(rows[curved])) if curved.any() else 0.0
            gross = curved & ((rows > ALIKE * level) | (rows < level / ALIKE**2))  # a row may be small by chance
            if not gross.any():
                break
            units = units / np.sqrt(np.where(curved & (gross | (gross.mean() > MANY)), rows / level, 1.0))
        self._probe_units = units
        return level / units**2


def guess_units(domain: Domain, point: Point) -> Vector:
    """Units from the sizes of the variables and of the gradient alone. Only gross differences are believed."""
    units = Units(domain).balanced(point, np.zeros(point.x.size))
    mean = np.exp(np.log(units).sum() / units.size)
    gross = (units > ALIKE * mean) | (units < mean / ALIKE)
    return units if np.count_nonzero(gross) / units.size > MANY else np.where(gross, units, mean)
