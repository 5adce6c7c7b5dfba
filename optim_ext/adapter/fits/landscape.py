"""A fit as the search for its start sees it: a function that never raises, limits, and short local fits."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, OptimizeResult

from optim_ext.adapter.arrays import real_array
from optim_ext.adapter.constraints import listed
from optim_ext.adapter.fits.arguments import DEFAULTS, evaluation_limit, read_norm, read_sides
from optim_ext.adapter.fits.curves import Curve
from optim_ext.adapter.fits.draws import Draws
from optim_ext.adapter.fits.forgiving import Forgiving
from optim_ext.adapter.fits.patterns import axes_of, pattern_share, winsorised
from optim_ext.adapter.fits.run import FitRun
from optim_ext.fitting.norms import Largest, Squares
from optim_ext.linalg.arrays import TINY, Dense, Vector

ROUGH = 1e-5  # the tolerance of a fit that is only to be compared with others
MOST_STEPS = 25  # of such a fit
EXACT = 1e-7  # residuals this small beside the data are rounding
FEASIBLE = 1e-6
FEWEST_SPARE = 10  # points beyond the number of parameters, for a trend to show
MOST_PROBES = 200


class Budget:
    """``max_nfev`` covers the search too. As ever, it counts points, and not the calls for differences at them."""

    def __init__(self, max_nfev: Any) -> None:
        self._limit, self.spent = evaluation_limit(max_nfev), 0

    @property
    def left(self) -> float:
        return self._limit - self.spent

    def share(self, most: float = np.inf) -> float:
        return max(min(self.left, most), 1)

    def fit(self, given: Mapping[str, Any], most: float = np.inf) -> OptimizeResult:
        fit = FitRun({**given, "max_nfev": self.share(most)}).result()
        self.spent += fit.nfev
        return fit


@dataclass(slots=True, eq=False, repr=False)
class Found:
    x: Vector
    residuals: Vector
    cost: float  # in the user's norm; infinite where the constraints are not met
    visits: int = 1

    @classmethod
    def by(cls, fit: OptimizeResult) -> "Found":
        return cls(fit.x, fit.fun, fit.cost if fit.success or fit.constr_violation <= FEASIBLE else np.inf)


class Landscape:
    """The residuals are ``predict(p) - target``. ``given`` holds the arguments of ``least_squares``."""

    def __init__(self, given: Mapping[str, Any], data: Curve | int, is_informed: bool = True) -> None:
        """Without a curve, ``data`` is the number of residuals. An informed start is the user's."""
        self.given, self.start, self.is_informed = given, np.array(given["x0"], float).ravel(), is_informed
        if isinstance(data, Curve):
            predict, self.y, self.axes = data.predictions, data.y, axes_of(data.columns())
            self.target, self.level = data.weighted(self.y), data.weighted(np.ones(self.y.size))
        else:
            predict, self.y, self.axes = self._of_least_squares, np.zeros(0), []
            self.target, self.level = np.zeros(data), np.ones(data)
        self.model = Forgiving(predict, self.target.size, expects_failures=True)
        self.norm = read_norm(given["norm"], given["loss"], given["f_scale"])
        self.is_plain = type(self.norm) is Squares
        self.is_robust = not (self.is_plain or isinstance(self.norm, Largest))
        self.constraints = listed(given["constraints"])
        self.guards = [rows for rows in self.constraints if np.any(getattr(rows, "keep_feasible", False))]
        self.predict = self._guarded if self.guards else self.model

    @cached_property
    def lower(self) -> Vector:
        return read_sides(self.given["bounds"], self.start.size)[0]

    @cached_property
    def upper(self) -> Vector:
        return read_sides(self.given["bounds"], self.start.size)[1]

    def at(self, x: Vector) -> Found:
        residuals = self.predict(x) - self.target
        cost = self.norm.value(residuals)
        return Found(x, residuals, cost if cost < np.inf and self.violation(x) <= FEASIBLE else np.inf)

    def violation(self, x: Vector, constraints: list[Any] | None = None) -> float:
        worst = 0.0
        for rows in self.constraints if constraints is None else constraints:
            try:
                values, lower, upper = rows_at(rows, x)
            except Exception:
                return np.inf
            worst = max(worst, np.nan_to_num(np.maximum(lower - values, values - upper), nan=np.inf).max(initial=0.0))
        return worst

    def is_noise(self, residuals: Vector) -> bool:
        """Whether they vouch for a fit. A few points cannot, nor can a fit that explains little."""
        if self.is_exact(residuals):
            return True
        has_power = bool(self.axes) and residuals.size >= self.start.size + FEWEST_SPARE
        return has_power and self.unexplained(residuals) < 0.5 and not self.pattern(residuals)

    def is_exact(self, residuals: Vector) -> bool:
        return bool(residuals @ residuals <= EXACT**2 * (self.target @ self.target))

    def pattern(self, residuals: Vector) -> float:
        """The share of the residuals that is not noise."""
        if self.is_exact(residuals):
            return 0.0
        return pattern_share(winsorised(residuals) if self.is_robust else residuals, self.axes, self.start.size)

    def unexplained(self, residuals: Vector) -> float:
        """The residuals' share of the variation in the data."""
        variation = self.centred(self.target)
        if self.is_robust:
            residuals, variation = winsorised(residuals), winsorised(variation - np.median(variation))
        return float(residuals @ residuals) / (float(variation @ variation) + TINY)

    def centred(self, values: Vector) -> Vector:
        """What the best constant leaves over."""
        return values - self.level * ((self.level @ values) / (self.level @ self.level))

    def lively_points(self, count: int) -> Dense:
        """Drawn points at which the model is finite, and is not the same for all the data."""
        draws, points = Draws(self.axes, self.y, np.random.default_rng(1)), []
        for x in draws.fresh(MOST_PROBES, self.start, self.lower, self.upper, self.is_informed):
            values = self.predict(x)
            if np.abs(self.centred(values)).max() > EXACT * np.abs(values).max():
                points.append(x)
                if len(points) == count:
                    break
        return np.array(points).reshape(-1, self.start.size)

    def descend(self, residuals: Callable[[Vector], Vector], start: Vector, budget: Budget, **given: Any) -> Any:
        """A short local fit, or None if it cannot start."""
        try:
            return budget.fit({**DEFAULTS, "fun": residuals, "x0": start, "ftol": ROUGH, **given}, MOST_STEPS)
        except Exception:  # the model is not finite there, or a constraint raised
            return None

    def settle(self, start: Vector, budget: Budget) -> Found:
        """A short fit of all the parameters, in the user's norm and under the constraints."""
        names = ("bounds", "constraints", "norm", "loss", "f_scale", "diff_step")
        fit = self.descend(lambda x: self.model(x) - self.target, start, budget, **{n: self.given[n] for n in names})
        return self.at(start) if fit is None else Found.by(fit)

    def _guarded(self, x: Vector) -> Vector:
        return np.full(self.target.size, np.nan) if self.violation(x, self.guards) > 0 else self.model(x)

    def _of_least_squares(self, parameters: Vector) -> Vector:
        residuals = self.given["fun"](parameters.copy(), *self.given["args"], **self.given["kwargs"] or {})
        return real_array(residuals, "the result of fun").reshape(self.target.size)


def rows_at(rows: Any, x: Vector) -> tuple[Vector, Any, Any]:
    """A constraint's values and limits."""
    if not isinstance(rows, Mapping):
        return np.ravel(rows.A @ x if isinstance(rows, LinearConstraint) else rows.fun(x.copy())), rows.lb, rows.ub
    args = rows.get("args", ())
    values = rows["fun"](x.copy(), *(args if np.iterable(args) and not isinstance(args, str) else (args,)))
    return np.ravel(values), 0.0, 0.0 if rows["type"].lower() == "eq" else np.inf
