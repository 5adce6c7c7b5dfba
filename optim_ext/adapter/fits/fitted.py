"""A fit from beginning to end: from the start, and if that is not convincing, from what a search finds."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from optim_ext.adapter.fits.curves import Curve
from optim_ext.adapter.fits.diagnosis import diagnose, is_suspect
from optim_ext.adapter.fits.equals import plainest
from optim_ext.adapter.fits.forgiving import Forgiving, silence
from optim_ext.adapter.fits.landscape import Budget, Found, Landscape
from optim_ext.adapter.fits.patterns import thinned
from optim_ext.adapter.fits.run import STATUS_NUMBERS, FitRun
from optim_ext.adapter.fits.search import CONFIRMED, SAME, Search
from optim_ext.fitting.covariance import Covariance
from optim_ext.linalg.arrays import Mask, Vector, largest
from optim_ext.problem.status import Status

FIRST_STEPS = 100  # for the fit from the start, when a search can follow
SAMPLES = (400, 4000)  # the points that a first search sees, and a second
MANY = 20_000  # points, beyond which even the fit from the start is first made to a sample
FEW_DRAWN = 2  # parameters, for which the draws leave no stone unturned
PLAIN_PATTERN = 0.5  # the share of the residuals that a trend must have to cast doubt on a fit
MOST_UNEXPLAINED = 0.1  # the share of the data's variation, beyond which it does so however often the fit was found


@dataclass(slots=True, eq=False, repr=False)
class Fitted:
    fit: OptimizeResult
    covariance: Covariance | None
    undetermined: Mask | None = None  # the parameters that the data do not determine here
    is_astray: bool = False  # whether that is the fault of the place, and not of the model
    is_doubtful: bool = False  # whether the search may well have missed a better fit


def fit_locally(curve: Curve, given: Mapping[str, Any]) -> Fitted:
    run = FitRun(given, wants_covariance=True, start_name="p0")
    fitted = Fitted(run.result(), run.covariance)
    fit, matrix = fitted.fit, None if run.covariance is None else run.covariance.matrix
    if (fit.success or fit.status == STATUS_NUMBERS[Status.STALLED]) and is_suspect(fit, matrix):
        fitted.undetermined, fitted.is_astray = diagnose(fit, matrix, Landscape(given, curve))
        given["fun"](fit.x.copy())  # the last call is at the result
    return fitted


def fit_globally(curve: Curve, given: Mapping[str, Any], is_informed: bool, must_search: bool) -> Fitted:
    """``is_informed`` says that the start is the user's."""
    with silence():
        return _GlobalFit(curve, given, is_informed).run(must_search)


def search_from(given: Mapping[str, Any]) -> OptimizeResult:
    """The search of ``least_squares``, which sees no data: only the start and the bounds tell the variables' sizes."""
    budget = Budget(given["max_nfev"])
    first = budget.fit(given, FIRST_STEPS)
    if _is_final(first, budget):
        return first
    with silence():
        search = Search(Landscape(given, first.fun.size), budget)
        found = search.run(Found.by(first))
        start = plainest(search, found) if found is not None and _is_lower(found, Found.by(first)) else first.x
    fit = budget.fit({**given, "x0": start})
    fit.nfev = budget.spent
    return fit


class _GlobalFit:
    def __init__(self, curve: Curve, given: Mapping[str, Any], is_informed: bool) -> None:
        self._curve, self._whole, self._budget = curve, Landscape(given, curve, is_informed), Budget(given["max_nfev"])
        self._size = self._whole.target.size
        self._residuals = Forgiving(curve.residuals, self._size)
        self._given = {**given, "fun": self._residuals}
        self._error: Exception = ValueError("no start was found at which f is finite and may be called: give p0")

    def run(self, must_search: bool) -> Fitted:
        first = self._fit(self._whole.start, FIRST_STEPS) if self._size <= MANY else self._fit_by_sample()
        if first is not None and (_is_final(first.fit, self._budget) or (not must_search and self._convinces(first))):
            return first
        best = self._searched(first, keeps_first=not must_search) or first
        if best is None:
            raise self._residuals.error or self._error
        if best is first and not best.fit.status and self._budget.left > 0:  # it was cut short, but nothing is better
            best = self._fit(best.fit.x) or best
        best.fit.nfev = self._budget.spent
        self._curve.residuals(best.fit.x.copy())  # the last call is at the result, where an error is not forgiven
        return best

    def _convinces(self, fitted: Fitted) -> bool:
        is_determined = fitted.undetermined is None or not fitted.undetermined.any()
        return bool(fitted.fit.success and is_determined and self._whole.is_noise(fitted.fit.fun))

    def _searched(self, first: Fitted | None, keeps_first: bool) -> Fitted | None:
        """Many points are searched by a sample; and if the fit leaves a pattern, by a larger one that is led by it."""
        whole, best = self._whole, first if keeps_first else None
        start, left_over = whole.start if first is None else first.fit.x, whole.centred(whole.target)
        for count in SAMPLES:
            part = whole if self._size <= 2 * count else self._sample(left_over, count)
            search = Search(part, self._budget)
            if (found := search.run(part.at(start))) is None:
                break
            if part is whole and best is not None and self._stays(best, found):
                break
            start = plainest(search, found)
            if part is whole or count == SAMPLES[-1] or part.is_noise(found.residuals):
                other = self._fit(start)
                if other is not None and not (best is not None and self._stays(best, Found.by(other.fit))):
                    best, other.is_doubtful = other, self._is_doubtful(other.fit.fun, search, found)
                if part is whole or best is None or not whole.pattern(left_over := best.fit.fun):
                    break
        return best

    def _stays(self, best: Fitted, other: Found) -> bool:
        """A sound fit gives way only to one that is clearly lower."""
        found = Found.by(best.fit)
        if best.fit.success and not best.is_astray:
            return self._whole.is_exact(found.residuals) or not _is_lower(other, found)
        return _is_lower(found, other)

    def _is_doubtful(self, residuals: Vector, search: Search, found: Found) -> bool:
        is_sure = found.visits >= CONFIRMED and search.project.others.size <= FEW_DRAWN
        is_weak = not is_sure or self._whole.unexplained(residuals) > MOST_UNEXPLAINED
        return is_weak and self._whole.pattern(residuals) > PLAIN_PATTERN

    def _fit(self, start: Vector, most: float = np.inf) -> Fitted | None:
        """The fit of all the data, with all the user's options. None if it cannot start."""
        if self._whole.violation(start, self._whole.guards) > 0:
            return None
        try:
            fitted = fit_locally(self._curve, {**self._given, "x0": start, "max_nfev": self._budget.share(most)})
        except ValueError as error:
            if not self._residuals.is_called or self._residuals.is_mistaken:  # no other start would mend it
                raise
            self._error = error
            return None
        self._budget.spent += fitted.fit.nfev
        return fitted

    def _fit_by_sample(self) -> Fitted | None:
        """The fit from the start, if a sample shows that it is worth making."""
        whole = self._whole
        if not whole.guards:
            self._residuals(whole.start.copy())  # a mistake in the model shows at once
        part = self._sample(whole.centred(whole.target), SAMPLES[0])
        found = part.settle(whole.start, self._budget)
        return self._fit(found.x) if found.cost < np.inf and part.is_noise(found.residuals) else None

    def _sample(self, left_over: Vector, count: int) -> Landscape:
        """The model is given only the chosen points, if that is seen to leave its values at them as they were."""
        whole = self._whole
        curve = self._curve.sample(thinned(left_over, whole.axes, count, np.random.default_rng(0)))
        slow, quick = (Landscape(self._given, data, whole.is_informed) for data in (curve, curve.trimmed() or curve))
        pairs = [(quick.predict(x).copy(), slow.predict(x)) for x in quick.lively_points(2)]
        part = quick if pairs and all(largest(a - b) <= 1e-9 * largest(b) for a, b in pairs) else slow
        for axis, of_whole in zip(part.axes, whole.axes, strict=False):
            axis.grid = of_whole.grid
        return part


def _is_final(fit: OptimizeResult, budget: Budget) -> bool:
    """A search would hide a wrong ``jac``, which spoils the covariance."""
    return fit.status == STATUS_NUMBERS[Status.CALLBACK] or budget.left <= 0 or "derivative seems wrong" in fit.message


def _is_lower(found: Found, other: Found) -> bool:
    return found.cost < (other.cost - SAME * abs(other.cost) if other.cost < np.inf else np.inf)
