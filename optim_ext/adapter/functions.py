"""Wraps the user's callables, with their derivatives in any of SciPy's forms, as ``Function`` objects."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from math import isfinite
from typing import Any

import numpy as np
from scipy.optimize import BFGS, SR1, HessianUpdateStrategy
from scipy.sparse.linalg import LinearOperator

from optim_ext.adapter.arrays import real_array, real_matrix
from optim_ext.linalg.arrays import Matrix, Vector
from optim_ext.parallel.workers import PointMapper
from optim_ext.problem.calls import Call, Session
from optim_ext.problem.function import Function

SCHEMES = ("2-point", "3-point", "cs")
FLOAT = np.dtype(float)
UNKNOWN_SIZE = -1  # until the first call


@dataclass(slots=True, eq=False, repr=False)
class Wrapping:
    """What wrapping any function of one problem needs to know."""

    n: int
    session: Session
    dense: bool  # so few variables that a sparse Hessian is best filled in at once
    scheme: str = "2-point"  # the objective's, which dict constraints share
    relative_step: Vector | None = None
    absolute_step: Vector | None = None

    def function(self, name: str, label: str, fun: Any, args: tuple[Any, ...]) -> Function:
        """A function with no derivatives yet. ``label`` is how errors refer to the callable."""
        if not callable(fun):
            raise TypeError(f"{label} must be callable, not {type(fun).__name__}")
        function = Function(name, UNKNOWN_SIZE, scheme=self.scheme)
        function.relative_step, function.absolute_step = self.relative_step, self.absolute_step
        function.value = Call(fun, args, _output_check(function, label), self.session)
        if isinstance(self.session.mapper, PointMapper):
            self.session.mapper.expect(function.value.function)
        return function

    def add_jacobian(self, function: Function, label: str, jac: Any, args: tuple[Any, ...]) -> Call | None:
        if callable(jac):
            function.jacobian = call = Call(jac, args, self.jacobian_check(function, label), self.session)
            return call
        if isinstance(jac, str) and jac in SCHEMES:
            function.scheme = jac
        elif jac is not None and jac is not False:
            raise ValueError(f"{label} must be a callable, None or one of {SCHEMES}, not {jac!r}")
        return None

    def jacobian_check(self, function: Function, label: str) -> Callable[[Any], Matrix]:
        what, gradient_shape = f"the result of {label}", (self.n,)

        def check(result: Any) -> Matrix:
            is_gradient = type(result) is np.ndarray and result.shape == gradient_shape and function.size == 1
            if is_gradient and result.dtype is FLOAT:  # the common case, in a third of the time
                return result.copy()[None]
            return real_matrix(result, (function.size, self.n), what, self.dense and function.size < 2000)

        return check

    def hessian_call(self, function: Function, label: str, hess: Any, args: tuple[Any, ...]) -> Call | None:
        """The user's Hessian if ``hess`` is one. Otherwise it may ask for differences or a quasi-Newton model."""
        if isinstance(hess, HessianUpdateStrategy):
            # SciPy's own two stand for "no Hessian": each NonlinearConstraint has one unless it is told otherwise.
            if type(hess) not in (BFGS, SR1):
                hess.initialize(self.n, "hess")
                model = LinearOperator((self.n, self.n), lambda v: hess.dot(v.flatten()), dtype=float)
                function.hessian, function.update_hessian = lambda x, weights: model, hess.update
        elif callable(hess):
            what, shape = f"the result of {label}", (self.n, self.n)
            return Call(hess, args, lambda result: real_matrix(result, shape, what, self.dense), self.session)
        elif isinstance(hess, str) and hess in SCHEMES:
            function.wants_differenced_hessian = True
        elif hess is not None:
            raise ValueError(
                f"{label} must be a callable, None, a HessianUpdateStrategy or one of {SCHEMES}, not {hess!r}"
            )
        return None


def _output_check(function: Function, label: str) -> Callable[[Any], Vector]:
    what = f"the result of {label}"

    def check(result: Any) -> Vector:
        values = np.array((result,)) if isinstance(result, float) else real_array(result, what).ravel()
        if values.size != function.size:
            if function.size != UNKNOWN_SIZE:
                raise ValueError(f"{label} changed the length of its result from {function.size} to {values.size}")
            function.size = values.size
        return values

    return check


def _is_scipys_pair(fun: Any, jac: Any) -> bool:
    """Whether these are what ``minimize`` makes of ``jac=True``. Its class is private: any other serves as it is."""
    is_wrapper = type(fun).__name__ == "MemoizeJac" and callable(getattr(fun, "fun", None))
    return is_wrapper and getattr(jac, "__self__", None) is fun


class Objective:
    """``fun`` with its derivatives, and the counts of their calls."""

    def __init__(self, wrapping: Wrapping, fun: Any, args: tuple[Any, ...], jac: Any, hess: Any, hessp: Any) -> None:
        if _is_scipys_pair(fun, jac):
            fun, jac = fun.fun, True  # the wrapper would hide some calls from the count
        self.function = function = wrapping.function("fun", "fun", fun, args)
        assert function.value is not None
        self._value, self._jacobian_call = function.value, None
        self._jacobians = 0
        if jac is True or jac is np.True_:
            self._split_pairs(wrapping.jacobian_check(function, "fun (its second item, as jac=True)"))
        else:
            self._jacobian_call = wrapping.add_jacobian(function, "jac", jac, args)
        wrapping.scheme = function.scheme

        self._hessian_call = wrapping.hessian_call(function, "hess", hess, args)
        if self._hessian_call is not None:
            function.hessian = self._weighted_hessian
        elif hessp is not None:
            if not callable(hessp):
                raise TypeError(f"hessp must be callable, not {type(hessp).__name__}")
            shape, what = (1, wrapping.n), "the result of hessp"
            self._hessian_call = Call(hessp, args, lambda result: real_matrix(result, shape, what)[0], wrapping.session)
            function.hessian = self._hessian_operator

    @property
    def evaluations(self) -> int:
        return self._value.count

    def limit_evaluations(self, limit: float) -> None:
        self._value.limit = limit

    def counts(self, differenced: int) -> dict[str, int]:
        """As in SciPy, a gradient found by differences counts in ``njev``, and its calls in ``nfev``."""
        jacobians = self._jacobian_call.count if self._jacobian_call else self._jacobians or differenced
        hessians = self._hessian_call.count if self._hessian_call else 0
        return {"nfev": self._value.count, "njev": jacobians, "nhev": hessians}

    def _weighted_hessian(self, x: Vector, weights: Vector) -> Matrix:
        assert self._hessian_call is not None
        hessian = self._hessian_call(x)
        return hessian if weights[0] == 1 else hessian * float(weights[0])

    def _hessian_operator(self, x: Vector, weights: Vector) -> Matrix:
        product = self._hessian_call
        assert product is not None
        return LinearOperator((x.size, x.size), lambda v: weights[0] * product(x, v.ravel()), dtype=float)

    def _split_pairs(self, check_jacobian: Callable[[Any], Matrix]) -> None:
        """``fun`` returns its gradient too. The last two are kept, since a line search may go back one trial."""
        value, check_value = self._value, self._value.convert
        recent: deque[tuple[bytes | None, Matrix | None]] = deque([(None, None)] * 2, maxlen=2)

        def split(result: Any) -> Vector:
            try:
                first, second = result[0], result[1]  # as in SciPy, whatever follows them is ignored
            except (TypeError, LookupError):
                raise TypeError("with jac=True, fun must return a pair: its value and its gradient") from None
            outputs = check_value(first)
            if value.last_point is not None:
                is_finite = isfinite(outputs[0]) if outputs.size == 1 else np.isfinite(outputs).all()
                recent.appendleft((value.last_point.tobytes(), check_jacobian(second) if is_finite else None))
            return outputs

        def jacobian(x: Vector) -> Matrix:
            self._jacobians += 1
            wanted = x.tobytes()
            if recent[0][0] != wanted and recent[1][0] != wanted:
                value(x)
            found = recent[0 if recent[0][0] == wanted else 1][1]
            return np.full((self.function.size, x.size), np.nan) if found is None else found

        value.convert, self.function.jacobian = split, jacobian
