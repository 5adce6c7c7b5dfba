import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

from optim_ext import curve_fit

T = np.linspace(0, 4, 30)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.05 * np.random.default_rng(1).normal(size=T.size)
CORRELATED = 0.05**2 * 0.6 ** np.abs(np.subtract.outer(range(30), range(30)))


def decay(t, a, b, c):
    return a * np.exp(-b * t) + c


def decay_jacobian(t, a, b, c):
    return np.column_stack([np.exp(-b * t), -a * t * np.exp(-b * t), np.ones(t.size)])


def line(t, a, b):
    return a * t + b


def assert_same_fit(ours, theirs):
    assert_allclose(ours[0], theirs[0], rtol=1e-5)
    assert_allclose(ours[1], theirs[1], rtol=1e-4, atol=1e-14)


@pytest.mark.parametrize("sigma", [None, 0.1, 0.05 + 0.01 * T, CORRELATED])
@pytest.mark.parametrize("absolute_sigma", [False, True])
@pytest.mark.parametrize("jac", [None, "cs", decay_jacobian])
def test_fits_agree_with_scipys(sigma, absolute_sigma, jac):
    given = {"sigma": sigma, "absolute_sigma": absolute_sigma}
    assert_same_fit(curve_fit(decay, T, Y, jac=jac, **given), scipy.optimize.curve_fit(decay, T, Y, **given))


def test_a_robust_loss_has_scipys_covariance():
    given = {"loss": "soft_l1", "f_scale": 0.05, "method": "trf", "ftol": 1e-14}
    assert_same_fit(curve_fit(decay, T, Y, **given), scipy.optimize.curve_fit(decay, T, Y, **given))


def test_full_output_and_the_keywords_of_leastsq():
    given = {"maxfev": 500, "epsfcn": 1e-12, "diag": [1, 1, 1], "factor": 10, "col_deriv": True}
    popt, _, information, message, ier = curve_fit(
        decay, T, Y, jac=lambda *arguments: decay_jacobian(*arguments).T, full_output=True, **given
    )
    assert ier == 1 and "success" in message
    assert_allclose(information["fvec"], decay(T, *popt) - Y)
    triangle, pivoted = np.triu(information["fjac"].T[:3]), decay_jacobian(T, *popt)[:, information["ipvt"]]
    assert_allclose(triangle.T @ triangle, pivoted.T @ pivoted)


def test_a_narrow_peak_far_from_the_origin():
    def peak(t, centre, width, height):
        return height * np.exp(-(((t - centre) / width) ** 2))

    t = np.linspace(-0.03, 0.03, 25)
    y = peak(t, 0.002, 0.01, 5) + 0.05 * np.random.default_rng(0).normal(size=t.size)
    (near, near_cov), (far, far_cov) = (curve_fit(peak, t + shift, y, [shift, 0.02, 4]) for shift in (0, 574))
    assert_allclose(far - [574, 0, 0], near, atol=1e-5)
    assert_allclose(far_cov.diagonal(), near_cov.diagonal(), rtol=1e-3)


class TestCovariance:
    def test_an_equality_acts_like_eliminating_a_parameter(self):
        popt, pcov = curve_fit(decay, T, Y, constraints=NonlinearConstraint(lambda p: p[0] * p[1], 3, 3))
        (b, c), reduced = curve_fit(lambda t, b, c: decay(t, 3 / b, b, c), T, Y)
        lift = np.array([[-3 / b**2, 0], [1, 0], [0, 1]])
        assert_same_fit((popt, pcov), ([3 / b, b, c], lift @ reduced @ lift.T))

    @pytest.mark.parametrize(
        "limit",
        [
            {"bounds": (0, [9, 9, 0.4])},
            {"bounds": ([0, 0, 0.4], [9, 9, 0.4])},
            {"constraints": [LinearConstraint([0, 0, 1], -np.inf, 0.4)] * 2},
        ],
    )
    def test_a_parameter_held_at_a_limit_has_no_variance(self, limit):
        popt, pcov = curve_fit(lambda t, a, b: decay(t, a, b, 0.4), T, Y)
        assert_same_fit(curve_fit(decay, T, Y, **limit), (np.append(popt, 0.4), np.pad(pcov, (0, 1))))

    def test_limits_that_do_not_push_change_nothing(self):
        assert_same_fit(curve_fit(decay, T, Y, constraints=LinearConstraint([1, 1, 1], 0, 9)), curve_fit(decay, T, Y))
        touching = curve_fit(line, T, 2 * T, bounds=(0, 9), absolute_sigma=True)[1]
        assert_allclose(touching, np.linalg.inv(np.vander(T, 2).T @ np.vander(T, 2)), rtol=1e-5)

    def test_a_constraint_can_make_a_fit_determined(self):
        pcov = curve_fit(lambda t, a, b: (a + b) * t, T, Y, constraints=LinearConstraint([1, -1], 0, 0))[1]
        assert_allclose(pcov, np.full((2, 2), curve_fit(lambda t, a: a * t, T, Y)[1].item() / 4), rtol=1e-6)

    @pytest.mark.parametrize(
        ("model", "points", "given", "reason"),
        [
            (lambda t, a, b: a * t, 30, {}, "rank-deficient"),
            (lambda t, a, b, c: a * np.exp(b - c * t), 30, {}, "rank-deficient"),
            (lambda t, a, b, c: a * np.exp(b - c * t), 30, {"jac": "cs"}, "rank-deficient"),
            (decay, 2, {}, "rank-deficient"),
            (line, 2, {}, "no points are left"),
            (decay, 30, {"norm": "l1"}, "least squares only"),
            (decay, 30, {"norm": "linf"}, "least squares only"),
        ],
    )
    def test_the_user_is_told_where_it_is_not_defined(self, model, points, given, reason):
        with pytest.warns(OptimizeWarning, match=reason):
            popt, pcov = curve_fit(model, T[:points], Y[:points], **given)
        assert np.isfinite(popt).all() and np.isinf(pcov).all()


class TestData:
    def test_lists_and_integers(self):
        assert_allclose(curve_fit(lambda t, a, b: a / t + b * t**-2, [1, 2, 4], np.array([24, 8, 3]))[0], [8, 16])

    def test_a_column_from_the_model_is_not_broadcast(self):
        assert_same_fit(curve_fit(line, T[:, None], Y), curve_fit(line, T, Y))

    def test_pandas(self):
        pd = pytest.importorskip("pandas")
        table = pd.DataFrame({"t": T, "y": Y, "sigma": 0.1}, index=np.arange(30)[::-1])
        assert_same_fit(curve_fit(decay, table.t, table.y, sigma=table.sigma), curve_fit(decay, T, Y))
        table.loc[29, "t"] = np.nan
        with pytest.raises(ValueError, match="xdata must be finite"):
            curve_fit(decay, table.t, table.y)
        ours = curve_fit(lambda rows, a, b: line(rows.t, a, b), table, table.y, nan_policy="omit")
        assert_same_fit(ours, curve_fit(line, T[1:], Y[1:]))

    @pytest.mark.parametrize("sigma", [0.05 + 0.01 * T, CORRELATED])
    def test_omitting_nans(self, sigma):
        t, y = np.append(np.nan, T[1:]), np.append(Y[:-1], np.nan)
        kept = sigma[(slice(1, -1),) * sigma.ndim]
        ours = curve_fit(decay, t, y, sigma=sigma, nan_policy="omit")
        assert_array_equal(ours[0], curve_fit(decay, T[1:-1], Y[1:-1], sigma=kept)[0])

    @pytest.mark.parametrize(
        ("arguments", "message"),
        [
            ({"ydata": np.append(Y[1:], np.nan)}, "ydata must be finite, but has nan at index 29"),
            ({"xdata": np.append(T[1:], np.inf)}, "xdata must be finite"),
            ({"xdata": np.append(T[1:], np.nan), "nan_policy": "raise"}, "nan values, in xdata"),
            ({"ydata": Y[1:]}, "lengths differ"),
            ({"ydata": np.append(Y, np.nan), "nan_policy": "omit"}, "lengths differ"),
            ({"ydata": []}, "ydata must not be empty"),
            ({"sigma": T}, "sigma must be positive, but has 0.0 at index 0"),
            ({"sigma": np.nan}, "sigma must be positive"),
            ({"sigma": [1, 2]}, "sigma must be a number or have shape"),
            ({"sigma": -CORRELATED}, "sigma must be positive definite"),
            ({"search": "yes"}, "search must be"),
            ({"norm": "l0"}, "norm must be one of"),
            ({"nan_policy": "skip"}, "nan_policy"),
            ({"f": lambda t, *p: t}, "give p0"),
            ({"p0": [1, 1, 1], "bounds": (2, 3)}, r"p0\[0\]"),
        ],
    )
    def test_bad_input_is_named(self, arguments, message):
        with pytest.raises(ValueError, match=message):
            curve_fit(**{"f": decay, "xdata": T, "ydata": Y} | arguments)


def test_a_failed_fit_raises():
    with pytest.raises(RuntimeError, match="Optimal parameters not found"):
        curve_fit(decay, T, Y, maxfev=2)
    with pytest.raises(RuntimeError, match="infeasible"):
        curve_fit(decay, T, Y, bounds=(0, 1), constraints=LinearConstraint([1, 1, 1], 4))


def test_a_fit_that_stalls_warns():
    with pytest.warns(OptimizeWarning, match="may not be optimal.*derivative seems wrong"):
        curve_fit(decay, T, Y, jac=lambda *arguments: decay_jacobian(*arguments) * [1, -1, 1])
