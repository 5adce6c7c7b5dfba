"""Options and starts that were written for SciPy's methods."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, OptimizeWarning, minimize, rosen

import optim_ext

START = [-1.2, 1.0]
BFGS = {"norm": np.inf, "xrtol": 0, "c1": 1e-4, "c2": 0.9, "hess_inv0": np.eye(2), "return_all": False}
TNC = {"scale": [1, 1], "offset": [0, 0], "mesg_num": 0, "maxCGit": -1, "eta": -1, "stepmx": 0, "accuracy": 0}
TNC |= {"minfev": 0, "ftol": -1, "xtol": -1, "gtol": -1, "rescale": -1}

each_method = pytest.mark.parametrize(
    "method", [optim_ext.trust_sqp, optim_ext.dfnlp, optim_ext.reflective_newton, optim_ext.albox]
)


@each_method
def test_the_defaults_of_bfgs_and_tnc_change_nothing(method):
    options = BFGS | TNC | ({"norm": None} if method is optim_ext.dfnlp else {})
    given, plain = method(rosen, START, **options), method(rosen, START)
    assert (given.x.tolist(), given.nfev, given.keys()) == (plain.x.tolist(), plain.nfev, plain.keys())


@each_method
def test_return_all_keeps_the_start_and_every_iterate(method):
    seen = [[*START, 2.0]]
    result = method(rosen, seen[0], bounds=[(-9, 9)] * 2 + [(2, 2)], return_all=True, callback=seen.append, maxiter=4)
    assert len(seen) == 5
    np.testing.assert_allclose(result.allvecs, seen)


def test_xrtol_is_an_aim_like_xtol():
    relative, absolute = (optim_ext.trust_sqp(rosen, START, **{name: 1e-2}) for name in ("xrtol", "xtol"))
    assert relative.x.tolist() == absolute.x.tolist()


def test_mesg_num_prints(capsys):
    optim_ext.reflective_newton(rosen, START, mesg_num=5)
    assert "optimality test is passed" in capsys.readouterr().out


def test_the_norm_of_a_fit_is_unknown_to_the_other_methods():
    with pytest.warns(OptimizeWarning, match="Unknown solver options: norm"):
        optim_ext.trust_sqp(rosen, START, norm="l1")


@pytest.mark.parametrize("options", [{"gtol": -0.5}, {"c1": "0.1"}, {"scale": "auto"}, {"xrtol": -1}])
def test_a_bad_value_is_named(options):
    with pytest.raises((TypeError, ValueError), match=f"option '{next(iter(options))}'"):
        optim_ext.trust_sqp(rosen, START, **options)


@each_method
@pytest.mark.parametrize(
    "given",
    [
        {},
        {"jac": lambda x: [], "hess": lambda x: np.zeros((0, 0)), "bounds": []},
        {"bounds": Bounds(0, 1), "options": {"eps": 1e-6, "workers": map, "disp": True}},
        {"bounds": np.zeros((0, 2)), "jac": lambda x: x},
    ],
)
def test_no_variables(method, given):
    result = minimize(lambda x: 3.0 + x.sum(), [], method=method, **given)
    assert (result.success, result.fun, result.nfev, result.x.shape, result.jac.shape) == (True, 3, 1, (0,), (0,))
    assert result.hess_inv.todense().shape == (0, 0) and "success" in repr(result)


@pytest.mark.parametrize("level", [1.0, -1.0])
def test_no_variables_with_constraints(level):
    rows = [{"type": "ineq", "fun": lambda x: level}, LinearConstraint(np.zeros((1, 0)), -1, 1)]
    result = optim_ext.trust_sqp(lambda x: (3.0, []), [], jac=True, constraints=rows)
    assert result.status is (optim_ext.Status.SUCCESS if level > 0 else optim_ext.Status.INFEASIBLE)


def test_no_variables_in_a_fit_and_in_scipys_forms():
    assert optim_ext.dfnlp(lambda x: [3.0, -4.0], [], norm="l1").fun == 7
    assert optim_ext.fmin_slsqp(lambda x: 3.0, [], iprint=0, full_output=True)[1:4] == (3, 0, 0)
    assert optim_ext.fmin_l_bfgs_b(lambda x: (3.0, x), [], bounds=[])[1] == 3
