"""Fits with no starting guess."""

import math
import threading
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning
from scipy.special import erf

from optim_ext import curve_fit, least_squares

UNIT = np.linspace(0, 1, 120)
X = 6500 + 100 * UNIT


def bell(x, height, centre, width):
    return height * np.exp(-0.5 * ((x - centre) / width) ** 2)


def peak(x, height, centre, width, floor):
    return bell(x, height, centre, width) + floor


def two_bells(x, *p):
    return bell(x, *p[:3]) + bell(x, *p[3:])


def wave(x, height, rate, phase):
    return height * np.sin(rate * x + phase)


def decay(x, height, rate, floor):
    return height * np.exp(-rate * x) + floor


def data(model, x, truth, noise=0.01):
    clean = model(x, *truth)
    return clean + noise * np.ptp(clean) * np.random.default_rng(0).normal(size=clean.shape)


def counted(model, calls):
    return lambda x, a, b, c: calls.append((len(x), a, b, c)) or model(x, a, b, c)


TRUTH = [3e4, 6563, 4, 1e4]
Y = data(peak, X, TRUTH)
GRID = np.array(np.meshgrid(300 + 40 * UNIT[::8], 1e-3 * UNIT[::8]))
MODELS = {
    "peak": (peak, X, TRUTH),
    "two peaks": (lambda x, a, m, s, b, n, t: two_bells(x, a, m, s, b, n, t), X, [2, 6530, 5, 1, 6570, 3]),
    "step": (lambda x, a, m, s, c: a * erf((x - m) / s) + c, X, [1e-3, 6540, 9, 2e-3]),
    "wave": (wave, 1e-3 * UNIT, [7, 2.1e5, -2]),
    "ringing": (
        lambda x, a, t, f, p: a * np.exp(-x / t) * np.cos(2 * np.pi * f * x + p),
        9e-3 * UNIT,
        [5, 3e-3, 2e3, 1],
    ),
    "modulated": (lambda x, depth, rate, a: a * (1 + depth * np.cos(rate * x)), 1e3 * UNIT, [0.3, 0.11, 4e6]),
    "beats": (lambda x, a, slow, fast: a * np.cos(slow * x) * np.sin(fast * x), 1e-3 * UNIT, [2, 1.1e4, 1.5e5]),
    "hidden constant": (lambda t, a, e: a * np.exp(-e / (1.38e-23 * t)), 290 + 90 * UNIT, [1e7, 8e-20]),
    "nothing linear": (lambda t, b, c: 1 / (1 + np.exp(b - c * t)), 1960 + 60 * UNIT, [398, 0.2]),
    "image": (lambda x, a, m, s, n, t: bell(x[0], a, m, s) * bell(x[1], 1, n, t), GRID, [9, 315, 5, 6e-4, 1e-4]),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_fit_is_the_one_that_the_truth_leads_to(name):
    model, x, truth = MODELS[name]
    y = data(model, x, truth)
    found, spread = curve_fit(model, x, y)
    with np.errstate(over="ignore"):
        wanted, wanted_spread = curve_fit(model, x, y, truth)
    assert (np.abs(found - wanted) < 0.01 * wanted_spread.diagonal() ** 0.5).all()
    assert_allclose(spread.diagonal(), wanted_spread.diagonal(), rtol=0.01)


def test_it_repeats_and_leaves_the_global_generator_alone():
    np.random.seed(1)
    assert_array_equal(curve_fit(peak, X, Y)[0], curve_fit(peak, X, Y)[0])
    assert np.random.random() == np.random.RandomState(1).random()


class TestWhenItSearches:
    def test_not_when_ones_will_do(self):
        x, free, given = 4 * UNIT, [], []
        y = data(decay, x, [2.5, 1.3, 0.5])
        assert_array_equal(
            curve_fit(counted(decay, free), x, y)[0], curve_fit(counted(decay, given), x, y, [1, 1, 1])[0]
        )
        assert len(free) <= len(given) + 1

    def test_the_fit_from_ones_stays_if_none_is_better(self):
        y = 1 / (1 + 4 * UNIT)  # which the model does not describe
        assert_array_equal(curve_fit(decay, UNIT, y)[0], curve_fit(decay, UNIT, y, [1, 1, 1])[0])

    def test_a_guess_stays_local_unless_asked(self):
        y = data(two_bells, X, [2, 6530, 3, 1, 6570, 3])
        assert curve_fit(bell, X, y, [1, 6568, 2])[0][1] == pytest.approx(6570, abs=0.1)
        with pytest.warns(OptimizeWarning, match="clear pattern"):
            assert curve_fit(bell, X, y, [1, 6568, 2], search=True)[0][1] == pytest.approx(6530, abs=0.1)

    def test_not_if_told_not_to(self):
        with pytest.warns(OptimizeWarning):
            assert curve_fit(peak, X, Y, search=False)[0][1] == pytest.approx(1)

    def test_least_squares_on_request(self):
        y = data(wave, UNIT, [2, 40, 1])
        given = {"fun": lambda p, x: wave(x, *p) - y, "x0": [1, 8, 0], "args": (UNIT,)}
        assert least_squares(**given).cost > 100
        found = least_squares(**given, search=True)
        assert found.success
        assert_allclose(found.x, [2, 40, 1], rtol=0.01)

    def test_max_nfev_covers_it(self):
        assert 100 < curve_fit(peak, X, Y, maxfev=300, full_output=True)[2]["nfev"] <= 300


class TestLimitsAndWeights:
    Y = data(two_bells, X, [2, 6530, 3, 1, 6570, 3])

    def test_the_model_is_called_within_the_bounds_only(self):
        calls, lower, upper = [], [0.2, 6550, 1], [0.8, 7000, 5]
        with pytest.warns(OptimizeWarning, match="clear pattern"):
            found = curve_fit(counted(bell, calls), X, self.Y, bounds=(lower, upper))[0]
        assert_allclose(found[:2], [0.8, 6570], rtol=1e-4)
        assert (np.array(calls)[:, 1:] >= lower).all() and (np.array(calls)[:, 1:] <= upper).all()
        assert_array_equal(calls[-1][1:], found)

    @pytest.mark.filterwarnings("ignore:The best fit")
    @pytest.mark.parametrize("keep_feasible", [False, True])
    def test_constraints_choose_the_other_peak(self, keep_feasible):
        calls = []
        rows = LinearConstraint([[0, 1, -1], [0, 0, 1], [0, 1, 0]], [6555, 0.5, 0], [np.inf, 5, 6600], keep_feasible)
        assert_allclose(curve_fit(counted(bell, calls), X, self.Y, constraints=rows)[0], [1, 6570, 3], rtol=0.03)
        assert not keep_feasible or min(centre - width for _, _, centre, width in calls) >= 6555

    def test_an_equality(self):
        area = NonlinearConstraint(lambda p: p[0] * p[2], 1.1e5, 1.1e5)
        assert_allclose(*(curve_fit(peak, X, Y, p0, constraints=area)[0] for p0 in (None, TRUTH)), rtol=1e-5)

    def test_sigma_chooses_the_other_peak(self):
        assert_allclose(curve_fit(bell, X, self.Y, sigma=np.where(X < 6550, 1e3, 1))[0], [1, 6570, 3], rtol=0.03)

    @pytest.mark.filterwarnings("ignore:Covariance")
    @pytest.mark.parametrize("robust", [{"norm": "l1"}, {"loss": "cauchy", "f_scale": 500}])
    def test_outliers_do_not_mislead_a_robust_fit(self, robust):
        assert_allclose(curve_fit(peak, X, Y + 1e6 * (np.arange(X.size) % 13 == 5), **robust)[0], TRUTH, rtol=0.02)

    def test_a_table_with_other_columns(self):
        table = pytest.importorskip("pandas").DataFrame({"site": "north", "humidity": UNIT[::-1] ** 2, "x": X})
        assert_allclose(curve_fit(lambda t, a, m, s, c: peak(t.x.values, a, m, s, c), table, Y)[0], TRUTH, rtol=0.02)


class TestModelsThatFail:
    def test_errors_and_warnings_cost_their_points_only(self):
        def fussy(x, height, centre, width, floor):
            if width < 2:
                raise ArithmeticError("too narrow")
            if centre < 6000:
                warnings.warn("too far", stacklevel=1)
            return peak(x, height, centre, width, floor) + 0 * math.exp(width)

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            filters = list(warnings.filters)
            assert_allclose(curve_fit(fussy, X, Y)[0], TRUTH, rtol=0.02)
            assert not caught and warnings.filters == filters

    def test_other_threads_are_still_heard(self):
        def model(x, a):
            if not caught:
                thread = threading.Thread(target=warnings.warn, args=("from elsewhere",))
                thread.start()
                thread.join()
            return a * x

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            curve_fit(model, X, 2 * X)
        assert [str(warning.message) for warning in caught] == ["from elsewhere"]

    @pytest.mark.parametrize("works_for", [0, 3, 12])
    @pytest.mark.parametrize("kind", [NameError, RuntimeError])
    def test_an_error_that_no_point_escapes_passes_through(self, works_for, kind):
        error, calls = kind("broken"), []

        def broken(x, a, b, c):
            if len(calls) > works_for:
                raise error
            return decay(x, a, b, c)

        with pytest.raises(kind) as caught:
            curve_fit(counted(broken, calls), UNIT, data(decay, UNIT, [9, 5, 3]))
        assert caught.value is error

    def test_a_model_that_is_nowhere_finite(self):
        with pytest.raises(ValueError, match="must be finite"):
            curve_fit(lambda x, a: np.nan * x, X, Y)


class TestEqualFits:
    @pytest.mark.parametrize("seed", range(6))
    def test_the_lowest_frequency_a_positive_height_and_a_phase_in_one_turn(self, seed):
        rng = np.random.default_rng(seed)
        x, truth = 50 * np.arange(80.0), [3, rng.uniform(0.1, 0.9) * np.pi / 50, rng.uniform(-3, 3)]
        alias = [-3, -truth[1] - 4 * np.pi / 50, 6 * np.pi - truth[2]]
        y = data(wave, x, truth)
        assert_allclose(curve_fit(wave, x, y, np.add(alias, [0, 3e-3, 0]), search=True)[0], truth, atol=0.02)

    def test_a_period_and_a_delay(self):
        model, x = lambda x, a, period, delay: a * np.sin(2 * np.pi * (x - delay) / period), 500 + 40 * UNIT
        assert_allclose(curve_fit(model, x, data(model, x, [2, 7, 516]))[0], [2, 7, 502], atol=0.02)

    def test_bounds_on_a_phase(self):
        found = curve_fit(wave, UNIT, data(wave, UNIT, [2, 70, -1]), bounds=(0, [9, np.inf, 2 * np.pi]))[0]
        assert_allclose(found, [2, 70, 2 * np.pi - 1], rtol=0.01)


class TestLargeData:
    X = np.linspace(2e3, 3e3, 100_000)

    @pytest.mark.parametrize("width", [40, 0.2])
    def test_the_search_sees_a_sample_that_holds_the_peak(self, width):
        calls, y = [], data(bell, self.X, [5, 2345, width], noise=0.05)
        assert_allclose(curve_fit(counted(bell, calls), self.X, y)[0], [5, 2345, width], rtol=0.03)
        assert sum(size == self.X.size for size, *_ in calls) < 60

    def test_a_wave_that_is_too_quick_for_a_sample(self):
        assert_allclose(curve_fit(wave, self.X - 2e3, data(wave, self.X - 2e3, [2, 90, 1]))[0], [2, 90, 1], rtol=1e-3)

    def test_a_model_that_sums_over_its_points_is_given_them_all(self):
        model, x = lambda x, a, m, s: np.cumsum(bell(x, a, m, s)), self.X[::50]
        assert_allclose(curve_fit(model, x, data(model, x, [5, 2345, 40]))[0], [5, 2345, 40], rtol=0.02)
