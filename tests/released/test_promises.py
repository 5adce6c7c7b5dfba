"""What version 0.1.0 pickled still loads and warm-starts, and calls that were written for it still bind.

Do not edit these tests to suit a change.
"""

import json
import lzma
import pickle
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp

import optim_ext

FOLDER = Path(__file__).parent
record = SimpleNamespace(**runpy.run_path(str(FOLDER / "record.py")))
PICKLES = pickle.loads(lzma.decompress((FOLDER / "0.1.0.pickles.xz").read_bytes()))
SIGNATURES = json.loads((FOLDER / "0.1.0.signatures.json").read_text(encoding="utf-8"))
CASES = [key for key in PICKLES if isinstance(key, tuple)]
FIELDS = """x fun jac nfev njev nhev nit niter optimality constr_violation maxcv grad lagrangian_grad execution_time
    constr v success status method message linear_solver multipliers history warm_state"""
COMMON_OPTIONS = {
    **dict.fromkeys(["tol", "gtol", "ftol", "xtol", "barrier_tol", "feasibility_tol", "eps"], 1e-6),
    **dict.fromkeys(["maxiter", "maxfev", "maxfun", "maxtime", "maxcor", "maxls"], 1000),
    **dict.fromkeys(["initial_tr_radius", "initial_constr_penalty", "initial_barrier_parameter"], 1.0),
    **dict.fromkeys(["disp", "verbose", "iprint", "sparse_jacobian"], 0),
    "initial_barrier_tolerance": 0.1,
    "factorization_method": "QRFactorization",
    "finite_diff_rel_step": 1e-7,
    "hess_sparsity": np.ones((2, 2)),
    "workers": map,
}
SOLVERS = [{"linear_solver": name} for name in ("auto", "dense", "superlu")]
OWN_OPTIONS = {
    "trust_sqp": [{"qp_solver": name} for name in ("auto", "primal-dual", "o3d")],
    "dfnlp": [{"norm": "l2", "x_scale": "jac", "jac_sparsity": [[1, 1]], "initial_curvature": 1.0}],
    "reflective_newton": [{"linear_solver": "cg"}],
    "albox": [{"hessian": name} for name in ("auto", "exact", "gauss-newton")],
}

each_case = pytest.mark.parametrize("case", CASES, ids=lambda case: "-".join(map(str, case)))


def load(key):
    return pickle.loads(PICKLES[key])


def assert_same(found, wanted):
    """In every field that ``wanted`` has, at any depth."""
    if hasattr(wanted, "keys"):
        for key in wanted:
            assert_same(found[key], wanted[key])
    elif isinstance(wanted, list | tuple):
        for pair in zip(found, wanted, strict=True):
            assert_same(*pair)
    elif sp.issparse(wanted) or isinstance(wanted, Exception):
        assert str(found) == str(wanted)
    else:
        np.testing.assert_array_equal(found, wanted)


@each_case
def test_a_result_loads_whole(case):
    given, (unfinished, finished) = record.problem(*case), load(case)
    assert finished.status is optim_ext.Status.SUCCESS and unfinished.status is optim_ext.Status.MAX_ITERATIONS
    for result in (unfinished, finished):
        assert set(FIELDS.split()) <= result.keys() and "warm_state" in repr(result)
        np.testing.assert_allclose(result.get("residuals", result.fun), given["fun"](result.x), atol=1e-12)
        assert len(result.history["fun"]) == result.nit + 1
        assert_same(pickle.loads(pickle.dumps(result)), result)


@each_case
def test_a_result_warm_starts(case):
    method, given, (unfinished, finished) = getattr(optim_ext, case[0]), record.problem(*case), load(case)
    for earlier in (unfinished, finished):
        result = method(**given | {"x0": earlier.x}, warm_start=earlier)
        assert result.success and result.fun == pytest.approx(finished.fun, rel=1e-5)
        assert finished.keys() <= result.keys()
    if case[1] == min(record.SIZES):  # on a large problem a barrier may first lead away from the solution
        assert result.nit < finished.nit


@pytest.mark.parametrize("earlier", ["trust_sqp", "dfnlp", "albox"])
@pytest.mark.parametrize("later", ["trust_sqp", "dfnlp", "albox"])
def test_a_result_warm_starts_another_method_or_a_changed_problem(earlier, later):
    start = load((earlier, 4, "first", "sparse"))[1]
    given = record.problem(later, 4, "none", "sparse") | {"x0": start.x, "bounds": [(0, 0.9)] * 4}
    warm, cold = (getattr(optim_ext, later)(**given, warm_start=result) for result in (start, None))
    assert warm.success and warm.fun == pytest.approx(cold.fun, rel=1e-5)


@pytest.mark.parametrize(
    "name", ["multistart", "least_squares", "sparse least_squares", "solve_qp", "lsq_linear", "AskTell"]
)
def test_a_tools_result_loads_and_agrees_with_todays(name):
    stored, fresh = load(name), record.TOOLS[name]()
    assert stored.success and stored.keys() <= fresh.keys() and "message" in repr(stored)
    np.testing.assert_allclose(stored.x, fresh.x, atol=1e-4)
    assert_same(pickle.loads(pickle.dumps(stored)), stored)


def test_multistarts_runs_and_solutions_load_and_warm_start():
    stored = load("multistart")
    assert [run is None for run in stored.runs] == [False, False, True, False]
    assert [(index, type(error)) for index, error in stored.errors] == [(2, ArithmeticError)]
    assert sum(solution.count for solution in stored.solutions) == 3
    for earlier in (stored, stored.runs[0], *stored.solutions):
        result = optim_ext.minimize(record.wells, earlier.x, options={"warm_start": earlier})
        assert result.success and result.fun == pytest.approx(earlier.fun)


def test_ask_tell_goes_on_from_a_stored_result():
    stored = load("AskTell")
    with optim_ext.AskTell(stored.x, options={"warm_start": stored}) as run:
        while not run.done:
            run.tell([record.residuals(x) for x in run.ask()])
    assert run.result.success and run.result.fun == pytest.approx(stored.fun)


def test_a_curve_fit_loads_and_agrees_with_todays():
    stored, fresh = load("curve_fit"), record.TOOLS["curve_fit"]()
    np.testing.assert_allclose(np.vstack(stored[:2]), np.vstack(fresh[:2]), rtol=1e-3)
    assert stored[2].keys() <= fresh[2].keys() and stored[4] == fresh[4]


def test_a_report_on_derivatives_loads():
    stored = load("check_derivatives")
    assert not stored.ok and "2 wrong entries" in repr(stored)
    assert sorted(entry.index for entry in stored.wrong) == [(0,), (1,)]
    assert all(entry.supplied == pytest.approx(1.5 * entry.estimated) for entry in stored.wrong)


def test_a_stored_history_is_drawn():
    pytest.importorskip("matplotlib").use("Agg")
    assert optim_ext.plot_history(load(CASES[0])) is not None
    pytest.importorskip("matplotlib.pyplot").close("all")


def test_methods_and_statuses_load_as_todays():
    today = record.public_callables()
    assert all(function is today[name] for name, function in load("callables").items())
    assert all(status is optim_ext.Status[name] == number for name, (status, number) in load("statuses").items())
    assert load("partial")(lambda x: (x[0] - 2) ** 2, [0.0]).x == pytest.approx([2])


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_signature_only_gains_parameters_that_can_be_left_out(name):
    then, now = SIGNATURES[name], record.signature(record.public_callables()[name])
    positional = [parameter for parameter in then if parameter[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(positional)] == positional
    assert all(parameter in now for parameter in then)
    assert not [added for added in now if added not in then and "_empty" in added[2]]


@pytest.mark.parametrize("method", record.METHODS)
def test_every_option_is_still_known(method):
    for options in SOLVERS + OWN_OPTIONS[method]:
        result = getattr(optim_ext, method)(lambda x: 1 + (x - 1) @ (x - 1), [0.0, 3.0], **COMMON_OPTIONS | options)
        assert result.x == pytest.approx([1, 1], abs=1e-2)
