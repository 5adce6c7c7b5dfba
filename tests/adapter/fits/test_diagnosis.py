"""A bad fit says so, and a good one does not."""

import numpy as np
import pytest
from scipy.optimize import OptimizeWarning

from optim_ext import curve_fit

T = np.linspace(0.25, 10, 40)
NOISE = 0.01 * np.random.default_rng(0).normal(size=T.size)


def peak(t, height, centre, width, floor):
    return height * np.exp(-0.5 * ((t - centre) / width) ** 2) + floor


def fit_with_warnings(*arguments, **keywords):
    with pytest.warns(OptimizeWarning) as caught:
        status = curve_fit(*arguments, full_output=True, **keywords)[4]
    assert {warning.filename for warning in caught} == {__file__}
    return status, [str(warning.message) for warning in caught]


@pytest.mark.parametrize("p0", [None, [1, 1]])
def test_a_valley_to_infinity(p0):
    saturation = lambda t, top, half: top * t / (half + t)  # noqa: E731
    status, messages = fit_with_warnings(saturation, T, T + 0.01 * T**2 + NOISE, p0, bounds=(0, np.inf))
    assert status == -3 and "valley" in messages[0] and "top = " in messages[0] and "half = " in messages[0]


@pytest.mark.parametrize("norm", ["l2", "l1"])
def test_a_peak_that_starts_beyond_the_data(norm):
    status, messages = fit_with_warnings(peak, T, peak(T, 3, 5, 1, 1) + NOISE, [1, 500, 1, 0], norm=norm)
    assert status == -3 and "centre = 500" in messages[0] and "floor" not in messages[0]


def test_a_peak_whose_height_is_on_its_bound():
    status, messages = fit_with_warnings(peak, T, 0.1 * (T - 5) ** 2, [0, 5, 1, 1], bounds=(0, np.inf))
    assert status == -3 and "collapsed, with height on a bound" in messages[0]


def test_a_redundant_model_is_fitted_and_its_parameters_are_named():
    model = lambda t, *p: p[0] * np.exp(p[1] - p[2] * t)  # noqa: E731
    status, (message,) = fit_with_warnings(model, T, 2 * np.exp(-T) + NOISE, [1, 1, 1])
    assert status == 1 and "do not determine p[0], p[1] (" in message


@pytest.mark.parametrize("tolerance", [1e-8, 1e-2])
@pytest.mark.parametrize("noise", [0, 1])
def test_parameters_that_are_truly_zero_are_no_fault(tolerance, noise):
    y = peak(T - 5, 3, 0, 1, 0) + noise * NOISE
    assert curve_fit(peak, T - 5, y, [2, 0.3, 1.3, 0.2], ftol=tolerance, full_output=True)[4] == 1


def test_a_search_that_explains_little_says_so():
    x = 1e3 + T
    _, (message,) = fit_with_warnings(peak, x, peak(x, 3, 1002, 0.4, 0) + peak(x, 2, 1008, 0.4, 0))
    assert "pattern in the residuals" in message
