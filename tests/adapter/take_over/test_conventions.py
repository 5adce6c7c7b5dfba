"""Calls that were meant for SciPy. Where it can be, each is made twice, and SciPy's answer is the standard."""

import copy
import inspect
import pickle
import traceback
import warnings

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import LinearConstraint, OptimizeWarning, rosen, rosen_der, rosen_hess

import optim_ext

METHODS = ["SLSQP", "trust-constr", "L-BFGS-B", "TNC", "BFGS"]
START = [-1.2, 1.0]


def taken_over(call):
    with optim_ext.register(take_over=True):
        return call()


def both(call):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = call()
    return theirs, taken_over(call)


def solve(method, fun=rosen, x0=START, **given):
    return optimize.minimize(fun, x0, method=method, **given)


def logarithm(x):
    return x[0] - np.log(x[0]) if x[0] > 0 else np.nan


def stop(*_):
    raise StopIteration


@pytest.mark.parametrize("method", METHODS)
def test_success(method):
    ours = taken_over(lambda: solve(method.swapcase(), jac=rosen_der, tol=1e-9))
    assert "history" in ours and ours.success and ours.x == pytest.approx([1, 1], abs=1e-4)
    assert type(ours.status) is int and ours.status == (method == "trust-constr")


def test_without_a_name_it_is_the_method_that_scipy_would_choose():
    row = {"type": "ineq", "fun": lambda x: 9 - x @ x}
    for given in ({}, {"bounds": [(-2, 2)] * 2}, {"constraints": row}):
        theirs, ours = both(lambda given=given: solve(None, options={"maxiter": 2}, **given))
        assert "history" in ours and ours.status == theirs.status


def test_other_methods_stay_with_scipy():
    assert "history" not in taken_over(lambda: solve("Nelder-Mead"))
    assert taken_over(lambda: solve(optim_ext.albox, options={"maxiter": 1})).status is optim_ext.Status.MAX_ITERATIONS


@pytest.mark.parametrize("method", METHODS)
def test_a_budget_has_scipys_number(method):
    theirs, ours = both(lambda: solve(method, options={"maxfun" if method == "TNC" else "maxiter": 3}))
    assert (ours.success, ours.status) == (False, theirs.status)


@pytest.mark.parametrize("method", ["SLSQP", "trust-constr"])
def test_constraints_that_cannot_be_met(method):
    ours = taken_over(lambda: solve(method, constraints=LinearConstraint([[1, 0], [-1, 0]], 1)))
    assert (ours.success, ours.status) == (False, 4)


@pytest.mark.parametrize(("method", "status"), [*zip(METHODS, [99, 3, 99, 7, 99], strict=True)])
def test_a_callback_stops_the_run(method, status):
    ours = taken_over(lambda: solve(method, callback=stop))
    assert (ours.success, ours.status, ours.nit) == (False, status, 1)


@pytest.mark.parametrize("method", METHODS)
def test_the_method_settles_the_form_of_the_callback(method):
    def calls():
        seen = set()
        first = solve(method, callback=lambda *given: seen.add(len(given)))
        second = solve(method, callback=lambda xk, other=None: seen.add(other is None) or "a true value")
        return seen, first.nit > 2, second.nit > 2

    theirs, ours = both(calls)
    assert ours == theirs


@pytest.mark.parametrize("method", METHODS)
def test_an_intermediate_result(method):
    seen = []
    taken_over(lambda: solve(method, callback=lambda intermediate_result: seen.append(intermediate_result) or 1))
    assert (len(seen) == 1) == (method == "trust-constr")
    assert hasattr(seen[0], "fun") == (method != "TNC")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "given",
    [
        {"fun": logarithm, "x0": [-1.0]},
        {"fun": lambda x: np.inf},
        {"x0": [np.nan, 1.0]},
        {"jac": lambda x: [np.nan, 1.0]},
        {"fun": lambda x: 1.0 if x.tolist() == START else np.nan},
    ],
)
def test_a_start_that_is_not_finite_is_a_failed_result(method, given):
    ours = taken_over(lambda: solve(method, **given))
    assert not ours.success and ours.status != (method == "trust-constr") and "finite" in ours.message
    np.testing.assert_array_equal(ours.x, given.get("x0", START))
    with pytest.raises(ValueError, match="finite"):
        taken_over(lambda: solve("trust-sqp", **given))


def test_a_failed_start_has_its_value_and_its_count():
    calls, row = [], {"type": "eq", "fun": lambda x: np.nan}
    ours = taken_over(lambda: solve("SLSQP", lambda x: calls.append(x) or 7.0, constraints=row, bounds=[(0, 2)] * 2))
    assert (ours.x.tolist(), ours.fun, ours.nfev) == ([0, 1], 7, len(calls))


def test_the_users_own_errors_pass_through():
    def inner_solve(x):
        return optim_ext.trust_sqp(logarithm, [-1.0]).fun

    with pytest.raises(ValueError, match="must be finite"):
        taken_over(lambda: solve("BFGS", inner_solve))
    with pytest.raises(ValueError, match="bounds"):
        taken_over(lambda: solve("TNC", bounds=[(1, 0)] * 2))


@pytest.mark.parametrize(
    ("method", "given", "words"),
    [
        ("BFGS", {"bounds": [(-2, 0)] * 2}, "Method BFGS cannot handle bounds"),
        ("TNC", {"constraints": {"type": "eq", "fun": sum}}, "cannot handle constraints"),
        ("SLSQP", {"hess": stop}, r"\(hess\)"),
        ("L-BFGS-B", {"hessp": stop}, r"\(hessp\)"),
    ],
)
def test_what_scipys_method_ignores_is_ignored(method, given, words):
    with pytest.warns(RuntimeWarning, match=words) as caught:
        assert taken_over(lambda: solve(method, **given)).x == pytest.approx([1, 1], abs=1e-3)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("bounds", [[(np.nan, 0.5), (None, np.nan)], optimize.Bounds(np.nan, [0.5, np.nan])])
def test_nan_is_no_bound(bounds):
    ours = taken_over(lambda: solve("SLSQP", bounds=bounds))
    assert ours.success and ours.x == pytest.approx([0.5, 0.25], abs=1e-4)


def test_slsqp_ignores_keep_feasible():
    row = LinearConstraint([1, 0], lb=0, keep_feasible=True)
    assert taken_over(lambda: solve("SLSQP", constraints=row)).success
    assert row.keep_feasible.all()


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("BFGS", {"norm": 2, "xrtol": 0, "c1": 1e-3, "c2": 0.5, "hess_inv0": np.eye(2), "maxiter": None, "disp": 0.0}),
        ("TNC", {"scale": None, "offset": [0, 0], "mesg_num": 0, "maxCGit": -1, "eta": -1, "stepmx": 0, "minfev": 0}),
        ("TNC", {"accuracy": 0, "ftol": -1, "xtol": -2.0, "gtol": -1, "rescale": -1}),
        ("L-BFGS-B", {"disp": True, "iprint": 99}),
        ("SLSQP", {"iprint": 2}),
    ],
)
def test_each_methods_options_are_taken_in_silence(method, options, capsys):
    assert taken_over(lambda: solve(method, options=options)).success
    assert not capsys.readouterr().out


@pytest.mark.parametrize("method", ["SLSQP", "trust-constr", "BFGS"])
def test_disp_prints_only_a_summary(method, capsys):
    taken_over(lambda: solve(method, options={"disp": True}))
    printed = capsys.readouterr().out
    assert "Optimization terminated successfully" in printed and len(printed.splitlines()) < 10


def test_an_unknown_option_warns():
    with pytest.warns(OptimizeWarning, match="colour"):
        taken_over(lambda: solve("BFGS", options={"colour": 1}))


def test_the_inverse_hessian_of_bfgs_acts_as_an_array_and_costs_nothing_unused():
    calls = []
    result = taken_over(lambda: solve("BFGS", jac=lambda x: calls.append(x) or rosen_der(x)))
    repr(copy.deepcopy(result))
    assert len(calls) == result.njev
    inverse, wanted = result.hess_inv, np.linalg.inv(rosen_hess(result.x))
    uses = [np.diag, np.sqrt, np.linalg.inv, list, lambda a: 2 * a * a, lambda a: a @ [1, 2], lambda a: a.T[0, 1]]
    for use in [*uses, lambda a: pickle.loads(pickle.dumps(a)), lambda a: a.__imul__(1)]:
        np.testing.assert_allclose(use(inverse), use(wanted), rtol=1e-2)


def test_an_inverse_hessian_that_does_not_exist_still_pickles():
    result = taken_over(lambda: solve("BFGS", lambda x: x[0] ** 2, jac=lambda x: [2 * x[0], 0]))
    assert pickle.loads(pickle.dumps(result)).hess_inv.shape == (2, 2)


def test_the_fields_of_trust_constr():
    given = {"constraints": LinearConstraint([1, 1], ub=1), "bounds": [(-2, 2)] * 2, "jac": rosen_der}
    theirs, ours = both(lambda: solve("trust-constr", **given))
    assert {"tr_radius", "cg_niter", "barrier_parameter"} <= ours.keys()
    for name in ("constr", "v"):
        np.testing.assert_allclose(np.concatenate(ours[name]), np.concatenate(theirs[name]), atol=1e-2)


def test_an_interrupt_carries_a_result_in_scipys_form():
    def interrupt(xk):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        taken_over(lambda: solve("SLSQP", callback=interrupt))
    assert caught.value.result.status == 8


@pytest.mark.parametrize("start", [2.0, -0.5])
def test_basinhopping_survives_a_bad_hop(start):
    points = []
    hopped = taken_over(
        lambda: optimize.basinhopping(lambda x: points.append(x[0]) or logarithm(x), [start], 10, stepsize=3, rng=0)
    )
    assert "history" in hopped.lowest_optimization_result and min(points) < 0
    assert hopped.x == pytest.approx([1], abs=1e-4)


@pytest.mark.parametrize("search", [optimize.dual_annealing, optimize.differential_evolution, optimize.shgo])
def test_scipys_other_global_optimisers_reach_us(search):
    callers = set()

    def fun(x):
        callers.update(frame.f_globals["__name__"].partition(".")[0] for frame, _ in traceback.walk_stack(None))
        return logarithm(x)

    given = {} if search is optimize.shgo else {"maxiter": 3, "rng": 0}
    assert taken_over(lambda: search(fun, [(0.1, 9)], **given)).x == pytest.approx([1], abs=1e-4)
    assert "optim_ext" in callers


def test_fits():
    def line(t, slope):
        return t * slope if slope > 0 else t * np.nan

    with optim_ext.register(take_over=True):
        assert "constr_violation" in optimize.least_squares(lambda x: x - 1, [0.0])
        assert optimize.least_squares(lambda x: x - 1, [0.0], jac=lambda x: [[-1.0]]).status == 0
        assert optimize.curve_fit(line, [1, 2, 3], [2, 4, 6.1], [1], full_output=True)[4] == 1
        with pytest.raises(RuntimeError, match="Optimal parameters not found"):
            optimize.curve_fit(line, [1, 2, 3], [2, 4, 6], [-1])
        with pytest.raises(ValueError, match="finite"):
            optimize.least_squares(lambda x: x * np.nan, [1.0])


@pytest.mark.parametrize("name", ["fmin_slsqp", "fmin_l_bfgs_b"])
def test_the_fmin_functions_have_scipys_signatures(name):
    ours, theirs = (inspect.signature(getattr(module, name)).parameters for module in (optim_ext, optimize))
    assert [key for key in ours if key in theirs] == list(theirs)
    for key in theirs.keys() - {"iprint", "disp"}:
        assert ours[key].default == theirs[key].default


def test_fmin_slsqp_with_every_kind_of_constraint(capsys):
    def call():
        return optimize.fmin_slsqp(
            lambda x, a: (x - a) @ (x - a),
            [[0, 0, 0, 0, 0]],
            eqcons=[lambda x, a: x[0] - 1],
            f_eqcons=lambda x, a: x[1:2] - 2,
            fprime_eqcons=lambda x, a: np.eye(5)[1:2],
            ieqcons=[lambda x, a: 3 - x[2]],
            f_ieqcons=lambda x, a: 4 - x[3:4],
            bounds=[(-9, 5)] * 5,
            args=[7.0],
            disp=0,
            full_output=True,
        )

    theirs, (x, value, iterations, mode, message) = both(call)
    assert (*x, value, mode) == pytest.approx((*theirs[0], theirs[1], 0), abs=1e-4)
    assert iterations > 0 and "optimality test" in message and not capsys.readouterr().out


def test_fmin_slsqp_prints_a_summary_and_returns_x(capsys):
    assert optim_ext.fmin_slsqp(rosen, START, bounds=np.zeros((0, 2))) == pytest.approx([1, 1], abs=1e-2)
    assert "Optimization terminated successfully" in capsys.readouterr().out


def test_the_exit_modes_of_fmin_slsqp():
    cases = [(rosen, {"iter": 2}), (rosen, {"ieqcons": [lambda x: -1 - x @ x]}), (logarithm, {})]
    assert [optim_ext.fmin_slsqp(f, START, iprint=0, full_output=1, **given)[3] for f, given in cases] == [9, 4, 8]


@pytest.mark.parametrize(
    "given",
    [
        {"func": lambda x, a: (a * rosen(x), a * rosen_der(x))},
        {"func": lambda x, a: a * rosen(x), "fprime": lambda x, a: a * rosen_der(x)},
        {"func": lambda x, a: a * rosen(x), "fprime": stop, "approx_grad": True, "epsilon": 1e-7},
    ],
)
def test_fmin_l_bfgs_b(given):
    theirs, ours = both(lambda: optimize.fmin_l_bfgs_b(x0=START, args=[2], bounds=[(None, 0.5), (0, None)], **given))
    assert ours[2].keys() == theirs[2].keys() and "optimality test" in ours[2]["task"]
    found, wanted = ([*x, value, *details["grad"], details["warnflag"]] for x, value, details in (ours, theirs))
    assert found == pytest.approx(wanted, abs=1e-3)


def test_the_warnflags_of_fmin_l_bfgs_b():
    cases = [(rosen, {"maxiter": 2}), (rosen, {"maxfun": 5}), (rosen, {"callback": stop}), (logarithm, {})]
    flags = [optim_ext.fmin_l_bfgs_b(f, START, approx_grad=True, **given)[2]["warnflag"] for f, given in cases]
    assert flags == [1, 1, 2, 2]
