"""Data as people hold it, and arguments in the forms that SciPy takes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import OptimizeWarning

from optim_ext import curve_fit, least_squares

T = np.linspace(0.1, 4, 30)
Y = 2.5 * np.exp(-1.3 * T) - 0.5 + 0.05 * np.random.default_rng(1).normal(size=T.size)
SIGMA = 0.05 + 0.01 * T
CORRELATED = 0.05**2 * 0.6 ** np.abs(np.subtract.outer(range(30), range(30)))
BAD = np.arange(30) % 7 == 2


def decay(t, a, b, c):
    return a * np.exp(-b * t) + c


def jacobian(t, a, b, c):
    return np.column_stack([np.exp(-b * t), -a * t * np.exp(-b * t), np.ones(t.size)])


def hidden(values, junk):
    return np.ma.masked_array(np.where(BAD, junk, values), BAD)


def assert_same_fit(ours, wanted):
    assert_allclose(ours[0], wanted[0], rtol=1e-5)
    assert_allclose(ours[1], wanted[1], rtol=1e-4)


@pytest.mark.parametrize("junk", [99.0, 0.0, np.nan])
@pytest.mark.parametrize("which", ["xdata", "ydata", "sigma"])
@pytest.mark.parametrize("jac", [None, jacobian])
def test_masked_points_do_not_count(which, junk, jac):
    given = {"xdata": T, "ydata": Y, "sigma": SIGMA}
    ours = curve_fit(decay, **given | {which: hidden(given[which], junk)}, jac=jac)
    assert_same_fit(ours, curve_fit(decay, T[~BAD], Y[~BAD], sigma=SIGMA[~BAD]))


def test_masks_with_other_shapes_of_data():
    wanted = curve_fit(decay, T[~BAD], Y[~BAD])
    assert_same_fit(curve_fit(lambda x, a, b, c: decay(x[0] * x[1], a, b, c), (T**0, hidden(T, -1e9)), Y), wanted)
    assert_same_fit(curve_fit(decay, T.reshape(5, 6), hidden(Y, 9).reshape(5, 6)), wanted)
    assert_same_fit(curve_fit(lambda _, a, b, c: decay(T, a, b, c), None, hidden(Y, 9)), wanted)
    assert_same_fit(curve_fit(decay, np.where(BAD, np.nan, T), hidden(Y, 9)), wanted)
    ours = curve_fit(decay, T, hidden(Y, 9), sigma=CORRELATED)
    assert_same_fit(ours, curve_fit(decay, T[~BAD], Y[~BAD], sigma=CORRELATED[~BAD][:, ~BAD]))
    with pytest.raises(ValueError, match="once its masked points"):
        curve_fit(decay, T, np.ma.masked_less(Y, 9))


def table_of(kind, t):
    columns = {"t": t, "site": np.full(30, "north"), "humidity": np.where(T < 2, np.nan, np.inf)}
    if kind == "records":
        return np.rec.fromarrays(list(columns.values()), names=list(columns))
    return columns if kind == "dict" else pytest.importorskip("pandas").DataFrame(columns)


@pytest.mark.parametrize("kind", ["frame", "dict", "records"])
class TestTables:
    @pytest.mark.parametrize("nan_policy", [None, "raise", "omit"])
    def test_other_columns_do_not_matter(self, kind, nan_policy):
        table = table_of(kind, T)

        def model(given, a, b, c):
            assert given is table
            return decay(given["t"], a, b, c)

        assert_same_fit(curve_fit(model, table, Y, [1, 1, 1], nan_policy=nan_policy), curve_fit(decay, T, Y))

    def test_a_gap_in_a_column_that_is_read(self, kind):
        given = (lambda table, a, b, c: decay(table["t"], a, b, c), table_of(kind, np.where(BAD, np.nan, T)), Y)
        assert_same_fit(curve_fit(*given, nan_policy="omit"), curve_fit(decay, T[~BAD], Y[~BAD]))
        with pytest.raises(ValueError, match=r"xdata\['t'\] must be finite, but has nan at index 2"):
            curve_fit(*given)


@pytest.mark.parametrize(
    ("given", "plain"),
    [
        ({"p0": [[2], [1], [0]]}, {}),
        ({"p0": np.array([[2, 1, 0]])}, {}),
        ({"xdata": [str(t) for t in T], "ydata": Y.astype(str)}, {}),
        ({"sigma": np.tril(CORRELATED)}, {"sigma": CORRELATED}),
        ({"sigma": 0.1 * Y}, {"sigma": 0.1 * np.abs(Y)}),
        ({"diff_step": [1e-6, 0, -1e-6]}, {}),
        ({"diff_step": 0, "maxfev": 0, "epsfcn": 0.0, "kwargs": {}}, {}),
        ({"ftol": -1, "xtol": np.array(1e-9)}, {}),
        ({"f": lambda t, a, b, c: decay(t, a, b, c) - Y, "ydata": 0}, {}),
        ({"ftol": 0, "xtol": 0, "gtol": 0}, {}),
    ],
)
def test_forms_that_scipy_accepts(given, plain):
    data = {"f": decay, "xdata": T, "ydata": Y}
    assert_same_fit(curve_fit(**data | given), curve_fit(**data | plain))


def test_an_upper_triangle_is_not_ignored_in_silence():
    with pytest.warns(OptimizeWarning, match="only its lower triangle"):
        assert_same_fit(curve_fit(decay, T, Y, sigma=np.triu(CORRELATED)), curve_fit(decay, T, Y))


def test_a_zero_step_in_least_squares():
    assert least_squares(lambda p: decay(T, *p) - Y, [2, 1, 0], diff_step=[1e-6, 0, 1e-6]).success
