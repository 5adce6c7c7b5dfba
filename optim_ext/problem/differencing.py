"""Chooses how to difference a function: a variable at a time, or by the colours of its Jacobian's pattern."""

from optim_ext.linalg.arrays import Dense, Matrix, Vector, is_finite
from optim_ext.problem.differences import Differencer
from optim_ext.problem.domain import Domain
from optim_ext.problem.function import Function
from optim_ext.problem.jacobian_pattern import JacobianPattern, pattern_of, pattern_seen_in
from optim_ext.problem.point import DifferenceError
from optim_ext.problem.sparse_differences import SparseDifferencer

SEARCHED = 150  # with more variables than this, a search for the pattern costs less than one dense Jacobian
WATCHED = 25  # with at least this many, the first few dense Jacobians are watched for one
SIGHTINGS = 3


class Differences:
    def __init__(self, function: Function, domain: Domain) -> None:
        self._differencer = Differencer(function, domain)
        self.pattern: JacobianPattern | None = None
        self._is_first = True
        self._seen: list[Dense] | None = [] if WATCHED <= domain.free.size <= SEARCHED else None

    def jacobian(self, x: Vector, values: Vector) -> tuple[Matrix, DifferenceError | None]:
        function, domain = self._differencer.function, self._differencer.domain
        if self._is_first:
            self._use(pattern_of(function, domain, x, detect=x.size > SEARCHED))
            self._is_first = False
        elif self._seen is not None and len(self._seen) == SIGHTINGS:
            self._use(pattern_seen_in(self._seen, function, domain, x))
            self._seen = None
        jacobian, error = self._differencer.jacobian(x, values)
        if self._seen is not None and is_finite(jacobian):
            self._seen.append(jacobian)
        return jacobian, error

    def sharpen(self, x: Vector, values: Vector) -> None:
        self._seen = None  # what the blunt differences showed is in doubt
        self._differencer.sharpen(x, values)

    def _use(self, pattern: JacobianPattern | None) -> None:
        if pattern is not None:
            self.pattern, self._seen = pattern, None
            self._differencer = SparseDifferencer(self._differencer.function, self._differencer.domain, pattern)
