"""The sparse second derivatives of one function of a large problem, from coloured differences of its slopes.

They are measured again only when the old ones no longer predict how the slopes have changed, so a quadratic costs
nothing after its first Hessian. A variable that interacts with very many others (a *hub*) gets a colour to itself,
and its row of the Hessian is read from its column.
"""

import numpy as np
import scipy.sparse as sp

from optim_ext.derivatives.sparsity.colouring import Colouring, coloured, ones_at
from optim_ext.derivatives.sparsity.hessian_guess import MOST_NEIGHBOURS, guess_pattern
from optim_ext.derivatives.sparsity.probes import (
    REACHES,
    Response,
    find_pattern,
    generic_probes,
    lacks_entries,
    signed_steps,
    uneven_steps,
)
from optim_ext.derivatives.sparsity.slopes import Slopes
from optim_ext.linalg.arrays import EPS, Indices, Mask, Sparse, Vector, absolute, is_finite, row_indices, scattered
from optim_ext.problem.point import Point

MOST_COLOURS = 120  # each costs a gradient for each Hessian: beyond this, a limited-memory model is the better buy
GUESSED_COLOURS = 40  # a guess that needs more is not worth trying
MOST_HUBS = 30
SUSPECT, NOISY = 10, 100  # errors in a predicted change, as multiples of the slopes' accuracy
CHECK_EVERY = 4  # measurements
MOST_REPAIRS = 3  # at one point
FEW_SUSPECTS = 30
LONGEST_STEP = 1e-3


class TooDense(Exception):
    """The Hessian has too many entries to be worth differencing."""


class SecondDerivatives:
    def __init__(self, slopes: Slopes, given_pattern: Sparse | None) -> None:
        """``given_pattern`` is the user's, symmetric."""
        self._slopes, self._domain, self._given_pattern = slopes, slopes.domain, given_pattern
        self._is_hub = np.zeros(slopes.problem.n, bool)
        if given_pattern is not None:
            self._is_hub = np.diff(given_pattern.indptr) > MOST_NEIGHBOURS
        self._tensor: Sparse  # the derivative of each slope by each variable
        self._colouring: Colouring | None = None  # its entries are in the order of the tensor's
        self._unpruned: Colouring | None = None  # the guess, with the entries that were too weak to show at first
        self._measured_at: tuple[Vector, Vector | None] | None = None  # the point, and the slopes there
        self._measurements = self._turn = 0
        self.version = 0  # goes up when the entries change

    def refresh(self, point: Point, weights: Vector) -> bool:
        """Brings the derivatives up to ``point``. False if they are not finite. May raise ``TooDense``."""
        if self._slopes.follow(point):
            self._colouring = self._measured_at = None
        if self._colouring is None and not self._discover(point.x):
            return False
        if not weights.any():
            return True
        is_due = (self._measurements + 1) % CHECK_EVERY == 0
        if self._measured_at is not None:
            stale = self._stale(*self._measured_at, point.x, weights)
            if not stale.any():
                return True
            is_due |= not np.diff(self._tensor.indptr)[stale].all()  # a slope that was constant has begun to vary
        self._measurements += 1
        if self._measure(point.x, weights, checks=MOST_REPAIRS if is_due else 0):
            self._measured_at = point.x, self._slopes.latest
        return self._measured_at is not None  # next to an edge of the function, the last ones must serve

    def places(self) -> tuple[Indices, Indices]:
        """Where ``values`` go. The Hessian is the matrix of their sums plus its transpose."""
        assert self._colouring is not None
        return self._slopes.columns[self._colouring.rows], self._colouring.columns

    def values(self, weights: Vector) -> Vector:
        shares = self._tensor.data * self._shares
        return shares if self._slopes.is_weighted else shares * weights[self._function_rows]

    def _discover(self, x: Vector) -> bool:
        """Guesses the pattern, prunes it and completes it, at a point where no entry vanishes by chance."""
        slopes, weights = self._slopes, scattered(self._slopes.function.size)
        for base, steps in generic_probes(self._domain, x):
            response = slopes.response(base, steps, weights)
            if is_finite(response.values):
                break
        else:
            return False
        guess = guess_pattern(slopes.rows, slopes.columns, response, self._given_pattern)
        if guess is None:
            raise TooDense
        colouring = self._coloured(guess)
        if len(colouring.groups) > GUESSED_COLOURS and self._given_pattern is None:
            colouring = self._coloured(sp.csr_array(guess.shape))
        present = colouring.pick(response.affected(colouring.groups)) > 0
        rows, columns = colouring.rows[present], colouring.columns[present]
        self._unpruned = None if present.all() else colouring
        worth_recolouring = present.size > 1.2 * rows.size
        self._adopt(
            coloured(rows, columns, x.size) if worth_recolouring else Colouring(rows, columns, colouring.colours)
        )
        if not self._measure(base, weights, MOST_REPAIRS, is_guess=True):
            self._colouring = None
        return self._colouring is not None

    def _stale(self, then: Vector, before: Vector | None, x: Vector, weights: Vector) -> Mask:
        """Marks the slopes whose change since the last measurement is mispredicted."""
        now = self._slopes.latest
        if now is None or before is None:
            response = self._slopes.response(x, self._steps(x), weights)
            return self._mispredicted(response.steps, response.along(response.steps), 0.0)
        noise = self._rounding(x, now) + 4 * self._slopes.latest_noise
        return self._mispredicted(x - then, now - before, noise)

    def _measure(self, x: Vector, weights: Vector, checks: int, is_guess: bool = False) -> bool:
        assert self._colouring is not None
        response = self._slopes.response(x, self._steps(x), weights)
        rises = self._colouring.pick(response.changes(self._colouring.groups))
        if not is_finite(rises):
            return False
        self._tensor.data = rises / response.steps[self._colouring.columns]
        if checks and self._mended(response, weights, is_guess):
            return self._measure(x, weights, checks - 1)
        return True

    def _mended(self, response: Response, weights: Vector, is_guess: bool) -> bool:
        """Checks the derivatives along a random direction. Returns whether they are to be measured again."""
        x, slopes, self._turn = response.x, self._slopes, self._turn + 1
        offset = response.steps * (2 * np.abs(scattered(x.size, self._turn)) - 1)
        change, noise = response.along(offset), self._rounding(x, response.values) + 4 * response.noise
        suspects = np.flatnonzero(self._mispredicted(offset, change, noise, SUSPECT))
        if not suspects.size:
            return False
        wide = slopes.response(x, uneven_steps(self._domain, x, max(REACHES[0], 10 * slopes.step)), weights)
        if lacks_entries(wide, self._tensor, suspects, self._turn):
            if self._unpruned is not None and not is_guess:
                self._adopt(self._unpruned)
                self._unpruned = None
                return True
            # Where a guess is often wrong, it also passes here and there by chance.
            is_poor = is_guess and suspects.size > FEW_SUSPECTS
            self._extend(wide, np.flatnonzero(change) if is_poor else suspects, replace=is_guess)
            return True
        # The pattern is right. If most of the slopes are badly mispredicted all the same, they are noisy.
        wrong = np.count_nonzero(self._mispredicted(offset, change, noise, NOISY))
        if wrong > np.count_nonzero(np.diff(self._tensor.indptr)) / 4 and slopes.step < LONGEST_STEP:
            slopes.step = LONGEST_STEP
            return True
        return False

    def _extend(self, response: Response, suspects: Indices, replace: bool) -> None:
        assert self._colouring is not None
        rows, columns, long = find_pattern(response, suspects, MOST_NEIGHBOURS)
        self._is_hub[self._slopes.columns[long]] = True
        old, self._unpruned = self._colouring, None
        kept = np.isin(old.rows, suspects if replace else [], invert=True)
        rows, columns = np.r_[old.rows[kept], rows], np.r_[old.columns[kept], columns]
        self._adopt(self._coloured(ones_at(rows, columns, self._tensor.shape)))

    def _coloured(self, pattern: Sparse) -> Colouring:
        hubs, own = np.flatnonzero(self._is_hub), np.flatnonzero(self._of_hubs)
        if hubs.size > MOST_HUBS:
            raise TooDense
        if hubs.size:
            between_hubs = ones_at(np.repeat(own, hubs.size), np.tile(hubs, own.size), pattern.shape)
            pattern = sp.csr_array(sp.diags_array(~self._of_hubs, dtype=bool) @ pattern + between_hubs)
        pattern.sort_indices()
        rows, columns = row_indices(pattern), pattern.indices
        ordinary = ~self._is_hub[columns]
        colours = coloured(rows[ordinary], columns[ordinary], pattern.shape[1]).colours
        return Colouring(rows, columns, np.where(self._is_hub, colours.max() + np.cumsum(self._is_hub), colours))

    def _adopt(self, colouring: Colouring) -> None:
        if len(colouring.groups) > MOST_COLOURS:
            raise TooDense
        rows, columns, size = colouring.rows, colouring.columns, self._slopes.rows.size
        starts = np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=size))])
        self._tensor = sp.csr_array((np.zeros(rows.size), columns, starts), shape=(size, self._is_hub.size))
        self._function_rows = self._slopes.rows[rows]
        # Each entry is measured twice, from either side, unless one of its variables is a hub.
        self._shares = np.where(self._is_hub[columns] & ~self._of_hubs[rows], 1.0, 0.5)
        self._colouring, self._measured_at, self.version = colouring, None, self.version + 1

    @property
    def _of_hubs(self) -> Mask:
        """Marks the slopes by the hubs. Only their derivatives by the hubs are kept, so they predict nothing."""
        return self._is_hub[self._slopes.columns]

    def _mispredicted(self, offset: Vector, change: Vector, noise: Vector | float, times: float = 1) -> Mask:
        allowed = times * self._slopes.accuracy * (absolute(self._tensor) @ np.abs(offset)) + noise
        wrong = np.abs(change - self._tensor @ offset) > allowed
        return wrong & ~self._of_hubs if self._is_hub.any() else wrong

    def _rounding(self, x: Vector, values: Vector) -> Vector:
        return 10 * EPS * (np.abs(values) + absolute(self._tensor) @ np.abs(x))

    def _steps(self, x: Vector) -> Vector:
        """Next to a bound, where a function such as ``x log x`` changes fast, exact slopes allow shorter steps."""
        domain, step = self._domain, self._slopes.step
        lengths = step * np.minimum(domain.lengths(x), domain.width)
        if step == Slopes.step:
            room = np.minimum(x - domain.lower, domain.upper - x)
            lengths = np.where(room > 0, np.clip(1e-2 * room, 1e-3 * lengths, lengths), lengths)
        return signed_steps(domain, x, lengths)
