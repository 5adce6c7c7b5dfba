import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.optimize import LinearConstraint, OptimizeWarning

from optim_ext import curve_fit, fit_report

X = np.linspace(2000, 2020, 25)
Y = 0.3 * X - 590 + 0.2 * np.random.default_rng(0).normal(size=X.size)


def line(year, slope, level):
    return slope * year + level


def test_the_numbers_are_those_of_a_linear_regression():
    report, wanted = fit_report(line, X, Y), stats.linregress(X, Y)
    assert_array_equal(report.popt, curve_fit(line, X, Y)[0])
    assert report.values == pytest.approx({"slope": wanted.slope, "level": wanted.intercept})
    assert report.errors == pytest.approx({"slope": wanted.stderr, "level": wanted.intercept_stderr}, rel=1e-4)
    assert report.r_squared == pytest.approx(wanted.rvalue**2)
    assert_allclose(report.residuals, Y - line(X, *report.popt))
    assert report.degrees_of_freedom == 23
    assert report.reduced_chi_square == pytest.approx(report.residuals @ report.residuals / 23)
    assert report.correlations["slope", "level"] == pytest.approx(-X.mean() / np.mean(X**2) ** 0.5)
    assert str(pickle.loads(pickle.dumps(report))) == str(report)


@pytest.mark.parametrize("is_absolute", [False, True])
def test_the_band_is_that_of_a_linear_regression(is_absolute):
    report, at = fit_report(line, X, Y, None, 0.2, is_absolute), np.array([1990.0, 2010, 2025])
    curve, lower, upper = report.band(list(at), level=0.9)
    reach = stats.norm.ppf(0.95) if is_absolute else stats.t.ppf(0.95, 23) * report.reduced_chi_square**0.5
    wanted = 0.2 * reach * np.sqrt(1 / 25 + (at - 2010) ** 2 / (25 * X.var()))
    assert_allclose([upper - curve, curve - lower], [wanted, wanted], rtol=1e-3)
    with pytest.raises(ValueError, match="level"):
        report.band(at, level=95)


def test_the_table_rounds_to_the_errors():
    lines = [" ".join(row.split()) for row in str(fit_report(line, X, Y)).splitlines()]
    assert lines[0] == "Fit of line: 25 points, 2 free parameters"
    assert lines[3].startswith(f"slope {stats.linregress(X, Y).slope:.4f} {stats.linregress(X, Y).stderr:.4f} (")
    assert "slope, level -0.999996" in lines


def test_active_limits_are_listed():
    cubic = lambda x, *c: np.polyval(c, x - 2010)  # noqa: E731
    rows = LinearConstraint([[0, 0, 0, 1], [0, 0, 1, 0]], [-99, 0], [99, 0.25])
    report = fit_report(cubic, X, Y, [0, 1, 0, 0], bounds=([0, 0.1, -9, -99], [0, 9, 9, 99]), constraints=rows)
    wanted = {"c[0]": "fixed", "c[1]": "at its lower bound", "constraints[0] row 1": "at its upper limit"}
    assert report.active_limits == wanted and report.degrees_of_freedom == 24
    assert all(text in str(report) for text in [*wanted, *wanted.values(), "trend or a wave"])


def test_a_fit_without_a_covariance_still_prints():
    with pytest.warns(OptimizeWarning, match="least squares only"):
        report = fit_report(line, X, Y, norm="l1")
    assert "l1 norm (minimised)" in str(report) and report.warnings[0] in str(report)
    assert np.isinf(report.band(X)[1:]).all()


class TestPlot:
    @pytest.fixture(autouse=True)
    def pyplot(self):
        pytest.importorskip("matplotlib").use("Agg")
        yield
        pytest.importorskip("matplotlib.pyplot").close("all")

    def test_the_data_the_curve_the_band_and_the_residuals(self):
        report = fit_report(line, X, np.ma.masked_array(Y, X > 2019), sigma=0.2)
        above, below = report.plot().axes
        points, curve = above.lines
        assert_array_equal(points.get_ydata(), Y[X <= 2019])
        assert len(curve.get_xdata()) > 1000
        assert_allclose(curve.get_ydata(), line(curve.get_xdata(), *report.popt))
        assert "95% confidence band" in above.get_legend_handles_labels()[1]
        assert_array_equal(below.lines[0].get_ydata(), report.residuals)
        assert below.get_xlabel() == "year"

    def test_a_model_that_sums_over_its_points_is_drawn_at_them(self):
        report = fit_report(lambda x, a, b: a * np.cumsum(x) + b, X, Y)
        assert_array_equal(report.plot().axes[0].lines[1].get_xdata(), X)

    def test_several_columns(self):
        report = fit_report(lambda t, a, b: line(t["year"], a, b), {"year": X, "other": X**2}, Y)
        assert report.plot().axes[1].get_xlabel() == "fitted value"
        assert_array_equal(report.plot("year").axes[1].lines[0].get_xdata(), X)
        assert_array_equal(report.plot(-X).axes[1].lines[0].get_xdata(), -X)
        with pytest.raises(ValueError, match="against must be one of"):
            report.plot("month")
