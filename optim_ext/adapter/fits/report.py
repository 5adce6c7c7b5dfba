"""A fitted curve for a reader: its numbers by name, as a table, and with a confidence band."""

from itertools import combinations
from typing import Any

import numpy as np
from scipy import special

from optim_ext.adapter.arrays import real_array
from optim_ext.adapter.fits.curve_call import CurveCall
from optim_ext.adapter.fits.picture import draw
from optim_ext.linalg.arrays import TINY, Dense

STRONG = 0.7  # a correlation
LEVEL = 0.95
BAND_STEP = 1e-4  # of a difference, in standard errors


class FitReport:
    """What `optim_ext.fit_report` returns."""

    def __init__(self, call: CurveCall) -> None:
        self._call, fit, names = call, call.fit, call.names
        self.popt, self.pcov, self.success = fit.x, call.covariance, bool(fit.success)
        errors = np.sqrt(self.pcov.diagonal())
        self.values = dict(zip(names, fit.x.tolist(), strict=True))
        self.errors = dict(zip(names, errors.tolist(), strict=True))
        varying = np.flatnonzero((errors > 0) & (errors < np.inf))
        self.correlations = {
            (names[i], names[j]): float(self.pcov[i, j] / errors[i] / errors[j]) for i, j in combinations(varying, 2)
        }
        self.active_limits = {names[i]: self._limit_of(i) for i in np.flatnonzero(fit.active_mask).tolist()}
        self.active_limits.update(call.active_constraints())
        self.warnings = list(call.warnings)

        self.residuals = -fit.fun  # data less model, in units of sigma
        self.chi_square, self.degrees_of_freedom = float(fit.fun @ fit.fun), call.spare
        self.reduced_chi_square = self.chi_square / call.spare if call.spare > 0 else np.nan
        y, level = (call.curve.weighted(values) for values in (call.curve.y, np.ones(call.curve.y.size)))
        variation = float(np.square(y - level * (level @ y) / (level @ level)).sum())
        self.r_squared = 1 - self.chi_square / variation if variation else np.nan
        points, free = call.points, call.points - call.spare
        misfit = self.chi_square if call.is_absolute else points * float(np.log(self.chi_square / points + TINY))
        self.aic, self.bic = misfit + 2 * free, misfit + float(np.log(points)) * free

    def band(self, xdata: Any, level: float = LEVEL) -> tuple[Dense, Dense, Dense]:
        """The fitted curve at ``xdata``, and the lower and upper edges of its confidence band, point by point."""
        call, reach = self._call, self._reach(level)
        xdata = real_array(xdata, "xdata") if isinstance(xdata, list | tuple) else xdata

        def values(parameters: Dense) -> Dense:
            return real_array(call.curve.model(xdata, *np.clip(parameters, call.lower, call.upper)), "the result of f")

        curve = values(self.popt)
        if not np.isfinite(self.pcov).all():
            return curve, np.full(curve.shape, -np.inf), np.full(curve.shape, np.inf)
        # Differences along the independent errors: those along correlated parameters would nearly cancel.
        errors, variance = np.sqrt(self.pcov.diagonal()) + TINY, np.zeros(curve.shape)
        shares, directions = np.linalg.eigh(self.pcov / errors / errors[:, None])
        for step in BAND_STEP * errors * (directions * np.sqrt(np.maximum(shares, 0.0))).T:
            is_inside = ((self.popt + step >= call.lower) & (self.popt + step <= call.upper)).all()
            variance += ((values(self.popt + (step if is_inside else -step)) - curve) / BAND_STEP) ** 2
        return curve, curve - reach * np.sqrt(variance), curve + reach * np.sqrt(variance)

    def plot(self, against: Any = None, level: float = LEVEL) -> Any:
        """Draw the data, the curve with its confidence band, and the residuals; and return the Matplotlib figure.

        ``against`` is the horizontal axis: the name or number of a column of ``xdata``, or a value for each point. By
        default it is ``xdata`` if that has one column, and otherwise the fitted value.
        """
        self._reach(level)
        return draw(self._call, lambda xdata: self.band(xdata, level), level, against)

    def __repr__(self) -> str:
        call = self._call
        title = getattr(call.curve.model, "__name__", "<")
        free = call.points - call.spare
        heading = f"Fit{'' if title.startswith('<') else f' of {title}'}: {call.points} points, "
        sections = [[heading + f"{free} free parameter{'s' * (free != 1)}"], self._parameters(), self._statistics()]
        strong = sorted(
            ((r, pair) for pair, r in self.correlations.items() if abs(r) >= STRONG), key=lambda s: -abs(s[0])
        )
        lists = {
            "Strong correlations": _table([[", ".join(pair), _correlation(r)] for r, pair in strong], "<>"),
            "Active limits": _table([list(item) for item in self.active_limits.items()], "<<"),
            "Notes": self.warnings + self._notes(),
        }
        sections += [[name, *(f"  {line}" for line in lines)] for name, lines in lists.items() if lines]
        return "\n\n".join("\n".join(section) for section in sections)

    def _parameters(self) -> list[str]:
        rows = [["parameter", "value", "std. error", "", f"{LEVEL:.0%} interval"]]
        for name, value in self.values.items():
            error = self.errors[name]
            if name in self.active_limits and error in (0, np.inf):
                rows.append([name, f"{value:.6g}", "-", "", self.active_limits[name]])
            elif not 1e-14 * abs(value) < error < np.inf:
                rows.append(
                    [name, f"{value:.10g}" if error < np.inf else f"{value:.6g}", "0" if error < np.inf else "-"]
                )
            else:
                reach = self._reach(LEVEL) * error
                shown, spread, low, high = _rounded([value, error, value - reach, value + reach], error)
                share = f"({100 * error / abs(value):.2g}%)" if 1e-5 * abs(value) < error < 0.995 * abs(value) else ""
                rows.append([name, shown, spread, share, f"{low} to {high}"])
        return _table(rows, "<>><<")

    def _statistics(self) -> list[str]:
        call, given = self._call, self._call.given
        rows = [["chi-square", f"{self.chi_square:.5g}"], ["degrees of freedom", str(self.degrees_of_freedom)]]
        rows.append(["reduced chi-square", f"{self.reduced_chi_square:.4g}"])
        if given["norm"].lower() != "l2" or given["loss"] != "linear":
            name = f"{given['norm']} norm" if given["loss"] == "linear" else "robust cost"
            return _table([[f"{name} (minimised)", f"{call.fit.cost:.5g}"], *rows], "<<")
        if call.is_absolute and call.spare > 0:
            rows.append(["chance of a larger one", f"{special.chdtrc(call.spare, self.chi_square):.2g}"])
        rows += [["R-squared", f"{self.r_squared:.6g}"], ["AIC, BIC", f"{self.aic:.1f}, {self.bic:.1f}"]]
        return _table(rows, "<<")

    def _notes(self) -> list[str]:
        call, notes = self._call, []
        if call.has_pattern():
            notes.append("The residuals show a trend or a wave, so the standard errors are likely to be too small.")
        if call.curve.spread is not None and not call.is_absolute:
            notes.append("The errors are scaled by the reduced chi-square. If sigma is exact, set absolute_sigma=True.")
        return notes

    def _limit_of(self, i: int) -> str:
        call = self._call
        if call.lower[i] == call.upper[i]:
            return "fixed"
        return f"at its {'lower' if call.fit.active_mask[i] < 0 else 'upper'} bound"

    def _reach(self, level: float) -> float:
        """The half-width of an interval, in standard errors: Student's, if those were estimated from the fit."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, but is {level!r}")
        tail, spare = (1 + level) / 2, self.degrees_of_freedom
        return float(special.ndtri(tail) if self._call.is_absolute else special.stdtrit(max(spare, 1), tail))


def _rounded(numbers: list[float], error: float) -> list[str]:
    """Each to the place of the error's second digit."""
    place = int(np.floor(np.log10(float(f"{error:.1e}")))) - 1
    if -7 <= place <= 3:
        return [f"{round(number, -place) + 0.0:.{max(-place, 0)}f}" for number in numbers]
    digits = [max(int(np.floor(np.log10(abs(number) + TINY))) - place, 0) for number in numbers]
    return [f"{number:.{count}e}" for number, count in zip(numbers, digits, strict=True)]


def _correlation(r: float) -> str:
    """With digits enough to tell it from 1."""
    return f"{r:+.{int(np.clip(1 - np.log10(max(1 - abs(r), TINY)), 3, 8))}f}"


def _table(rows: list[list[str]], alignments: str) -> list[str]:
    widths = [max((len(row[k]) for row in rows if k < len(row)), default=0) for k in range(len(alignments))]
    return ["  ".join(f"{c:{a}{w}}" for c, a, w in zip(row, alignments, widths, strict=False)).rstrip() for row in rows]
