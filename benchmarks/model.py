"""A problem written once in CasADi, and its functions and derivatives as SciPy's solvers take them."""

from dataclasses import dataclass, field

import casadi as ca
import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

FEW_VARIABLES = 100  # up to here derivatives are dense arrays, as a user would write them


@dataclass
class Model:
    """Minimise ``cost``, or half its sum of squares if it is a vector. Each of ``rows`` is (low, expression, high)."""

    x: ca.SX
    cost: ca.SX
    start: np.ndarray
    low: np.ndarray | float = -np.inf
    high: np.ndarray | float = np.inf
    rows: list = field(default_factory=list)

    @property
    def objective(self):
        return self.cost if self.cost.is_scalar() else ca.sumsqr(self.cost) / 2


class Compiled:
    """An expression as a function of arrays, which counts its calls. A derivative gives a matrix, all else a vector."""

    def __init__(self, symbols, expression, is_matrix=False):
        dense = not is_matrix or symbols[0].numel() <= FEW_VARIABLES
        # CasADi stores by columns, so the transpose gives the entries in NumPy's order.
        by_rows = ca.densify(expression.T) if dense else expression.T
        self._pattern = None if dense else sp.csr_array(ca.DM(by_rows.sparsity(), 1).sparse().T)
        self._shape = expression.shape if is_matrix else -1
        self._inputs, self._output = [np.zeros(symbol.numel()) for symbol in symbols], np.zeros(by_rows.nnz())
        # An ordinary call of a CasADi function would cost more than a small solver's whole iteration.
        self._function = ca.Function("compiled", symbols, [by_rows])
        self._buffer, self._evaluate = self._function.buffer()
        for place, array in enumerate(self._inputs):
            self._buffer.set_arg(place, array.data)
        self._buffer.set_res(0, self._output.data)
        self.calls = 0

    def __call__(self, *arguments):
        self.calls += 1
        for array, argument in zip(self._inputs, arguments, strict=True):
            array[:] = argument
        self._evaluate()
        if self._pattern is None:
            return self._output.reshape(self._shape).copy()
        return sp.csr_array((self._output, self._pattern.indices, self._pattern.indptr), self._shape, copy=True)


class Problem:
    """What ``minimize`` needs. For a fit, ``fun`` gives the residuals; ``hess`` is there only if ``exact``."""

    def __init__(self, model, exact):
        x = model.x
        self.model, self.exact, self.n = model, exact, x.numel()
        self.bounds = Bounds(np.full(self.n, model.low, float), np.full(self.n, model.high, float))
        self.objective, self.fun = Compiled([x], model.objective), Compiled([x], model.cost)
        if model.cost.is_scalar():
            self.jac = Compiled([x], ca.gradient(model.cost, x))
            self.hess = self._hessian([x], model.cost)
        else:
            self.jac, self.hess = Compiled([x], ca.jacobian(model.cost, x), is_matrix=True), None
        self.constraints = [self._constraint(*row) for row in model.rows]
        self._rows = [(low, Compiled([x], values), high) for low, values, high in model.rows]

    def violation(self, x):
        ranges = [(self.bounds.lb, x, self.bounds.ub), *((low, rows(x), high) for low, rows, high in self._rows)]
        return float(np.max([np.maximum(low - values, values - high).max(initial=0) for low, values, high in ranges]))

    def _hessian(self, symbols, scalar):
        return Compiled(symbols, ca.hessian(scalar, symbols[0])[0], is_matrix=True) if self.exact else None

    def _constraint(self, low, values, high):
        x, weights = self.model.x, ca.SX.sym("weights", values.numel())
        fun, jac = Compiled([x], values), Compiled([x], ca.jacobian(values, x), is_matrix=True)
        if ca.is_linear(values, x):
            origin = np.zeros(self.n)
            return LinearConstraint(jac(origin), low - fun(origin), high - fun(origin))
        return NonlinearConstraint(fun, low, high, jac=jac, hess=self._hessian([x, weights], ca.dot(weights, values)))
