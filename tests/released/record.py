"""The problems behind the files in this folder, and the script that wrote them.

Those files are what version 0.1.0 made, on the oldest NumPy and SciPy, so that every later one can read them. They hold
a promise still: never write them again. A later release may add its own, with ``python record.py``.
"""

import functools
import inspect
import itertools
import json
import lzma
import pickle
import warnings
from pathlib import Path

import numpy as np
import scipy.optimize
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import optim_ext

METHODS = ("trust_sqp", "dfnlp", "reflective_newton", "albox")
SIZES = (4, 160)
DERIVATIVES = ("none", "first", "second")
CUT_SHORT = 2  # iterations
TIMES = np.linspace(0, 3, 12)
READINGS = 2 * np.exp(-TIMES) + 0.02 * np.cos(7 * TIMES)


def residuals(x):
    return np.r_[np.sinh(x - np.linspace(-1, 2, x.size)), x[1:] - x[:-1]]


def residual_jacobian(x):
    links = sp.eye_array(x.size - 1, x.size, k=1) - sp.eye_array(x.size - 1, x.size)
    return sp.vstack([sp.diags_array(np.cosh(x - np.linspace(-1, 2, x.size))), links], format="csr")


def squares(x):
    return residuals(x) @ residuals(x) / 2


def squares_hessian(x):
    jacobian = residual_jacobian(x)
    return jacobian.T @ jacobian + sp.diags_array(residuals(x)[: x.size] ** 2)


def coupled(x):
    return squares(x) + np.log(np.exp(x).sum())


def coupled_gradient(x):
    return residuals(x) @ residual_jacobian(x) + np.exp(x) / np.exp(x).sum()


def problem(method, n, derivatives, kind):
    """The arguments of a convex problem, with a fixed variable, and with bounds and rows that are active."""
    given = {"fun": squares, "x0": np.full(n, 0.5), "bounds": Bounds(np.r_[np.zeros(n - 1), 1], 1)}
    disc = NonlinearConstraint(lambda x: x[-3:] @ x[-3:], -np.inf, 1.5)
    if derivatives != "none":
        given["jac"] = lambda x: residuals(x) @ residual_jacobian(x)
        disc.jac = lambda x: 2 * x * (np.arange(n) >= n - 3)
    if derivatives == "second":
        given["hess"] = squares_hessian
        disc.hess = lambda x, v: sp.diags_array(2 * v[0] * (np.arange(n) >= n - 3))
    if kind == "coupled":  # a dense Hessian calls for other models
        given.update(fun=coupled, jac=coupled_gradient, maxcor=3)
    elif kind != "sparse":
        given.update(fun=residuals, jac=residual_jacobian if "jac" in given else None, norm=kind.split()[0])
    if method != "reflective_newton" and kind != "l2 in a box":
        given["constraints"] = [LinearConstraint(np.eye(1, n) + np.eye(1, n, 1), 0.6, 0.6), disc]
    return given | {"linear_solver": "auto" if n < max(SIZES) else "superlu"}


def cases():
    yield from itertools.product(METHODS, SIZES, DERIVATIVES, ["sparse"])
    yield from itertools.product(["dfnlp"], SIZES, DERIVATIVES[:2], ["l2", "l2 in a box", "l1", "linf"])
    for method, n in [("trust_sqp", 510), ("reflective_newton", 160), ("albox", 160)]:
        yield method, n, "first", "coupled"


def wells(x):
    if x[0] > 5:
        raise ArithmeticError("out of range")
    return (x[0] ** 2 - 1) ** 2 + x[0] / 4 + x[1] ** 2


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def ask_and_tell():
    with optim_ext.AskTell(np.zeros(4)) as run:
        while not run.done:
            run.tell([residuals(x) for x in run.ask()])
    return run.result


TOOLS = {
    "multistart": lambda: optim_ext.multistart(wells, starts=[[1, 1], [-1, 1], [9, 0], [-2, 0]]),
    "least_squares": lambda: optim_ext.least_squares(residuals, np.full(4, 0.5), bounds=(0, 1)),
    "sparse least_squares": lambda: optim_ext.least_squares(residuals, np.zeros(5), residual_jacobian, loss="huber"),
    "curve_fit": lambda: optim_ext.curve_fit(decay, TIMES, READINGS, [1, 2], full_output=True),
    "solve_qp": lambda: optim_ext.solve_qp(np.eye(2), [-1, -1], constraints=LinearConstraint([1, 2], ub=1)),
    "lsq_linear": lambda: optim_ext.lsq_linear(np.vander(TIMES, 3), READINGS, bounds=(-1, 1)),
    "check_derivatives": lambda: optim_ext.check_derivatives(lambda x: x @ x, [1.0, 2.0], jac=lambda x: 3 * x),
    "AskTell": ask_and_tell,
}


def public_callables():
    found = {name: getattr(optim_ext, name) for name in optim_ext.__all__ if name != "Status"}
    return found | {f"AskTell.{name}": getattr(optim_ext.AskTell, name) for name in ("ask", "tell", "close")}


def signature(function):
    return [[p.name, p.kind.name, repr(p.default)] for p in inspect.signature(function).parameters.values()]


def everything():
    for case in cases():
        method = getattr(optim_ext, case[0])
        yield case, [method(**problem(*case), maxiter=limit) for limit in (CUT_SHORT, None)]
    for name, call in TOOLS.items():
        yield name, call()
    yield "callables", public_callables()
    yield "statuses", {status.name: (status, int(status)) for status in optim_ext.Status}
    yield "partial", functools.partial(scipy.optimize.minimize, method=optim_ext.trust_sqp)


if __name__ == "__main__":
    warnings.simplefilter("error")
    stem = Path(__file__).parent / optim_ext.__version__
    with lzma.open(f"{stem}.pickles.xz", "xb") as file:  # each by itself, so that one which fails to load is named
        pickle.dump({key: pickle.dumps(value, 4) for key, value in everything()}, file, 4)
    lines = [f"{json.dumps(name)}: {json.dumps(signature(f))}" for name, f in public_callables().items()]
    with open(f"{stem}.signatures.json", "x", encoding="utf-8") as file:
        print("{", ",\n".join(lines), "}", sep="\n", file=file)
