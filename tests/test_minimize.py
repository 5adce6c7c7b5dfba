import numpy as np
import pytest
import scipy.optimize

import optim_ext


def bowl(x):
    return (x[0] - 1) ** 2 + (x[1] - 2) ** 2


@pytest.mark.parametrize("name", ["trust-sqp", "TRUST_SQP", "dfnlp", "Reflective-Newton", "albox"])
def test_our_names_in_any_spelling(name):
    result = optim_ext.minimize(bowl, [0, 0], method=name)
    assert result.success and result.method == name.lower().replace("-", "_")


def test_the_default_suits_the_problem():
    row = {"type": "eq", "fun": lambda x: x[0]}
    assert optim_ext.minimize(bowl, [0, 0], bounds=[(0, 1)] * 2).method == "reflective_newton"
    assert optim_ext.minimize(bowl, [0, 0], constraints=(item for item in [row])).method == "trust_sqp"
    assert optim_ext.minimize(lambda x: x - 1, [0, 0], options={"norm": "l1"}).method == "dfnlp"


def test_other_names_go_to_scipy():
    theirs = scipy.optimize.minimize(bowl, [0, 0], method="Nelder-Mead")
    np.testing.assert_array_equal(optim_ext.minimize(bowl, [0, 0], method="Nelder-Mead").x, theirs.x)
    with pytest.raises(ValueError, match="neither SciPy's nor one of trust_sqp"):
        optim_ext.minimize(bowl, [0, 0], method="trust-sqpp")


def test_the_difference_scheme_reaches_the_method():
    kinds = set()
    optim_ext.minimize(lambda x: kinds.add(x.dtype.kind) or bowl(x), [0, 0], method="trust-sqp", jac="cs")
    assert "c" in kinds


def test_registering_is_opt_in_and_can_be_undone():
    original = scipy.optimize.minimize
    with pytest.raises(ValueError, match="Unknown solver"):
        scipy.optimize.minimize(bowl, [0, 0], method="trust-sqp")
    try:
        optim_ext.register()
        optim_ext.register()
        assert scipy.optimize.minimize(bowl, [0, 0], (), "trust-sqp", tol=1e-6).method == "trust_sqp"
        assert "hess_inv" in scipy.optimize.minimize(bowl, [0, 0])
    finally:
        optim_ext.unregister()
    optim_ext.unregister()
    assert scipy.optimize.minimize is original


@pytest.mark.parametrize("norm", [2, np.inf, -np.inf, np.int64(1)])
def test_the_norm_of_bfgs_does_not_ask_for_a_fit(norm):
    assert optim_ext.minimize(bowl, [0, 0], options={"norm": norm}).method == "reflective_newton"
