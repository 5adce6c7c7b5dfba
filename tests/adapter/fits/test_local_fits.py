"""Fits from a given start: the plain steps, and starts from which a term could collapse."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

from optim_ext import curve_fit, least_squares

T = np.linspace(0.1, 10, 60)
NOISE = 0.05 * np.random.default_rng(0).normal(size=T.size)


def bell(t, height, centre, width):
    return height * np.exp(-0.5 * ((t - centre) / width) ** 2)


def decay(t, height, lifetime, floor):
    return height * np.exp(-t / lifetime) + floor


def step(t, height, centre, width):
    return height * expit((t - centre) / width)


def misfit(p):
    return decay(T, *p) - decay(T, 5, 2, 1) - NOISE


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("watched", [{}, {"callback": lambda x: None}])
@pytest.mark.parametrize(
    ("model", "truth", "start"),
    [(bell, [3, 5, 0.6], [2, 4.5, 5]), (decay, [5, 0.5, 1], [3, 2, 5]), (step, [2, 4, 0.3], [1, 5, 1])],
)
def test_a_width_does_not_collapse_on_its_bound(model, truth, start, watched):
    y = model(T, *truth) + NOISE
    found = curve_fit(model, T, y, start, bounds=(0, np.inf), **watched)[0]
    assert_allclose(found, scipy.optimize.curve_fit(model, T, y, truth)[0], rtol=1e-4)


def test_a_height_that_belongs_on_its_bound_reaches_it():
    assert least_squares(lambda p: decay(T, *p, 0) + 1, [1, 1], bounds=([0, 0.5], 9)).x[0] == 0


def test_unit_scales_hide_no_direction():
    t = 1e4 * T
    y = np.polyval([-2e-11, 3e-6, 0.2, 5e3], t) + 200 * NOISE
    found = least_squares(lambda c: np.polyval(c, t) - y, [1, 1, 1, 0], x_scale=np.ones(4))
    assert_allclose(found.x, np.polyfit(t, y, 3), rtol=1e-5)


def test_like_terms_that_start_alike_part():
    y = np.exp(-T) + np.exp(-T / 5)
    found = least_squares(
        lambda k: np.exp(-np.outer(T, k)).sum(axis=1) - y, [1, 1], lambda k: -T[:, None] * np.exp(-np.outer(T, k))
    )
    assert_allclose(np.sort(found.x), [0.2, 1])


def test_a_narrow_peak_among_many_points_has_a_covariance():
    t = np.linspace(2e3, 3e3, 100_000)
    y = bell(t, 5, 2345, 0.5) + 0.25 * np.random.default_rng(0).normal(size=t.size)
    ours, theirs = (
        fit(bell, t, y, [5, 2345, 0.5], x_scale=[1.0] * 3, method="trf")[1]
        for fit in (curve_fit, scipy.optimize.curve_fit)
    )
    assert_allclose(ours.diagonal(), theirs.diagonal(), rtol=1e-3)


class TestPlainSteps:
    def test_they_end_where_the_full_method_does_with_no_more_calls_than_scipy(self):
        calls, theirs = [], []
        plain = least_squares(lambda p: calls.append(p) or misfit(p), [4, 3, 2])
        full = least_squares(misfit, [4, 3, 2], callback=lambda x: None)
        scipy.optimize.least_squares(lambda p: theirs.append(p) or misfit(p), [4, 3, 2], ftol=1e-12, xtol=1e-12)
        assert plain.keys() == full.keys() and (plain.status, plain.message) == (full.status, full.message)
        for field in ("x", "cost", "fun", "jac", "grad", "active_mask", "v"):
            assert_allclose(plain[field], full[field], atol=1e-5, err_msg=field)
        assert len(calls) == plain.nfev + 3 * plain.njev + 1 <= len(theirs) + 1
        assert_array_equal(calls[-1], plain.x)

    @pytest.mark.parametrize("given", [{"workers": map}, {"x_scale": 1.0}])
    def test_workers_and_scipys_default_scale_change_nothing(self, given):
        assert_array_equal(least_squares(misfit, [4, 3, 2], **given).x, least_squares(misfit, [4, 3, 2]).x)

    def test_they_keep_within_the_bounds(self):
        calls = []
        found = least_squares(lambda p: calls.append(p) or misfit(p), [4, 1.5, 2], bounds=(0, [9, 1.9, 9]))
        assert found.x[1] == 1.9 == np.max(calls, axis=0)[1]

    @pytest.mark.parametrize("origin", [1e5, 1.7e9])
    def test_differences_that_are_too_long_are_not_believed(self, origin):
        y = bell(T, 3, 5, 1) + NOISE
        near, far = (least_squares(lambda p, s=s: bell(s + T, *p) - y, [2.5, s + 4.8, 1.2]) for s in (0, origin))
        assert far.success
        assert_allclose(far.cost, near.cost, rtol=1e-5)

    def test_an_interrupt_carries_the_last_iterate(self):
        calls = iter(range(99))

        def interrupted(p):
            if next(calls) == 10:
                raise KeyboardInterrupt
            return misfit(p)

        with pytest.raises(KeyboardInterrupt) as caught:
            least_squares(interrupted, [4, 3, 2])
        result = caught.value.result
        assert (result.status, result.success, result.nit) == (-6, False, 1)
        assert_array_equal(result.fun, misfit(result.x))
