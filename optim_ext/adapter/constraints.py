"""Constraints, in each form that SciPy takes."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint

from optim_ext.adapter.arrays import limits, real_matrix, require_finite, sparsity_pattern
from optim_ext.adapter.functions import Wrapping
from optim_ext.adapter.options import steps_for
from optim_ext.adapter.stacks import stack
from optim_ext.linalg.arrays import Mask, Vector
from optim_ext.problem.function import Function

FEW_DICTS = 8


@dataclass(slots=True, eq=False, repr=False)
class Constraint:
    """A function with its limits as the user wrote them: they can be checked once a call has shown its size."""

    function: Function
    lower: Any
    upper: Any
    keep_feasible: Any = False
    sparsity: Any = None
    is_dict: bool = False  # then ``upper`` has an entry for each of the function's parts

    def rows(self, n: int) -> tuple[Vector, Vector, Mask]:
        """The limits of each row, and whether it is to be kept feasible (which, as in SciPy, no equality is)."""
        name, size = self.function.name, self.function.size
        if self.is_dict:
            return np.zeros(size), np.repeat(self.upper, self.function.parts or size), np.zeros(size, bool)
        lower, upper = limits(self.lower, self.upper, size, name, "rows")
        keep = np.asarray(self.keep_feasible, bool).ravel()
        if keep.size not in (1, size):
            raise ValueError(f"{name}: keep_feasible has {keep.size} entries, but the constraint has {size} rows")
        if self.sparsity is not None:
            self.function.jacobian_pattern = sparsity_pattern(
                self.sparsity, (size, n), f"{name}: finite_diff_jac_sparsity"
            )
        return lower, upper, keep & (lower < upper)


def listed(constraints: Any) -> list[Any]:
    if constraints is None:
        return []
    if isinstance(constraints, list | tuple):  # first, since a process's first test against Mapping is slow
        return list(constraints)
    if isinstance(constraints, dict | LinearConstraint | NonlinearConstraint | Mapping):
        return [constraints]
    if not np.iterable(constraints) or isinstance(constraints, str):
        raise TypeError(f"constraints must be one constraint or a sequence of them, not {type(constraints).__name__}")
    return list(constraints)


def read_constraints(items: list[Any], wrapping: Wrapping) -> list[Constraint]:
    """Dicts that follow each other become one function, if they all have Jacobians or all have none.

    In a large problem a few are left apart, since each may have a sparsity of its own.
    """
    constraints, first = [], 0
    for kind, group in groupby(items, lambda item: callable(item.get("jac")) if type(item) is dict else None):
        run = list(enumerate(group, first))
        first += len(run)
        is_plain = kind is not None and all(
            callable(item.get("fun")) and (kind or item.get("jac") is None) for _, item in run
        )
        if is_plain and wrapping.scheme != "cs" and len(run) > (1 if wrapping.dense else FEW_DICTS):
            uppers, args = zip(*(_limit_and_arguments(item, f"constraints[{i}]") for i, item in run), strict=True)
            funs = [(item["fun"], extra) for (_, item), extra in zip(run, args, strict=True)]
            jacs = [(item["jac"], extra) for (_, item), extra in zip(run, args, strict=True) if kind]
            constraints.append(Constraint(stack(run[0][0], funs, jacs, wrapping), 0.0, uppers, is_dict=True))
        else:
            constraints += [_read_constraint(item, i, wrapping) for i, item in run]
    return constraints


def _read_constraint(item: Any, index: int, wrapping: Wrapping) -> Constraint:
    name = f"constraints[{index}]"
    if isinstance(item, LinearConstraint):
        return _linear(item, name, wrapping.n)
    if isinstance(item, NonlinearConstraint):
        return _nonlinear(item, name, wrapping)
    if isinstance(item, dict | Mapping):
        return _dictionary(item, name, wrapping)
    raise TypeError(f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint, not {type(item).__name__}")


def _linear(item: LinearConstraint, name: str, n: int) -> Constraint:
    size = item.A.shape[0] if len(item.A.shape) == 2 else 1
    matrix = real_matrix(item.A, (size, n), f"{name}.A", dense=size * n <= 10_000)
    require_finite(matrix, f"{name}.A")
    if isinstance(matrix, np.ndarray) and matrix.size > 10_000 and np.count_nonzero(matrix) < matrix.size / 10:
        matrix = sp.csr_array(matrix)
    return Constraint(Function(name, size, matrix=matrix), item.lb, item.ub, item.keep_feasible)


def _nonlinear(item: NonlinearConstraint, name: str, wrapping: Wrapping) -> Constraint:
    function = wrapping.function(name, f"{name}.fun", item.fun, ())
    wrapping.add_jacobian(function, f"{name}.jac", item.jac, ())
    function.hessian = wrapping.hessian_call(function, f"{name}.hess", item.hess, ()) or function.hessian
    if item.finite_diff_rel_step is not None:
        function.relative_step = steps_for(item.finite_diff_rel_step, wrapping.n, f"{name}.finite_diff_rel_step")
        function.absolute_step = None
    return Constraint(function, item.lb, item.ub, item.keep_feasible, item.finite_diff_jac_sparsity)


def _dictionary(item: Mapping[str, Any], name: str, wrapping: Wrapping) -> Constraint:
    upper, args = _limit_and_arguments(item, name)
    function = wrapping.function(name, f"{name}['fun']", item["fun"], args)
    wrapping.add_jacobian(function, f"{name}['jac']", item.get("jac"), args)
    return Constraint(function, 0.0, upper, is_dict=True)


def _limit_and_arguments(item: Mapping[str, Any], name: str) -> tuple[float, tuple[Any, ...]]:
    for key, expected in (("type", "'eq' or 'ineq'"), ("fun", "a callable")):
        if key not in item:
            raise ValueError(f"{name} has no '{key}', which must be {expected}")
    kind = item["type"]
    if not isinstance(kind, str) or kind.lower() not in ("eq", "ineq"):
        error = ValueError if isinstance(kind, str) else TypeError
        raise error(f"{name}['type'] must be 'eq' or 'ineq', not {kind!r}")
    args = item.get("args", ())
    if type(args) is not tuple:
        args = tuple(args) if np.iterable(args) and not isinstance(args, str) else (args,)
    return 0.0 if kind.lower() == "eq" else np.inf, args
