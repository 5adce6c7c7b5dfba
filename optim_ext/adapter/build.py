"""Turns the arguments of ``minimize`` into a ``Problem`` and its first point, or says what is wrong with them."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from optim_ext.adapter.arrays import real_vector, require_finite, sparsity_pattern
from optim_ext.adapter.bounds import read_bounds
from optim_ext.adapter.constraints import Constraint, listed, read_constraints
from optim_ext.adapter.functions import Objective, Wrapping
from optim_ext.adapter.options import steps_for
from optim_ext.derivatives.differencing import Differences
from optim_ext.linalg.arrays import Mask, Matrix, Vector, is_finite
from optim_ext.problem.calls import Session
from optim_ext.problem.domain import Domain
from optim_ext.problem.function import Function
from optim_ext.problem.point import Point
from optim_ext.problem.problem import SMALL, Norm, Problem

NormChoice = Callable[[Mapping[str, Any], int], Norm | None]  # from the options and the number of outputs of fun


@dataclass(slots=True, eq=False, repr=False)
class Arguments:
    """What ``minimize`` hands a method, as the user wrote it."""

    fun: Any
    x0: Any
    args: Any = ()
    jac: Any = None
    hess: Any = None
    hessp: Any = None
    bounds: Any = None
    constraints: Any = ()
    callback: Any = None


@dataclass(slots=True, eq=False, repr=False)
class Posed:
    problem: Problem
    start: Point  # finite, and not yet differentiated
    objective: Objective
    session: Session

    def counts(self) -> dict[str, int]:
        return self.objective.counts(self.problem.differentiations)


def pose(given: Arguments, options: Mapping[str, Any], session: Session, choose_norm: NormChoice | None) -> Posed:
    x0 = real_vector(given.x0, "x0")
    if not is_finite(x0):
        with _at_undefined_start(x0):
            require_finite(x0, "x0")
    domain = Domain(x0, *read_bounds(given.bounds, x0.size))
    dense = _wants_dense(options)
    wrapping = Wrapping(x0.size, session, x0.size <= SMALL and dense is not False)
    wrapping.relative_step = steps_for(options.get("finite_diff_rel_step"), x0.size, "option 'finite_diff_rel_step'")
    wrapping.absolute_step = steps_for(options.get("eps"), x0.size, "option 'eps'")
    args = given.args if isinstance(given.args, tuple) else (given.args,)
    objective = Objective(wrapping, given.fun, args, given.jac, given.hess, given.hessp)
    constraints = read_constraints(listed(given.constraints), wrapping)

    values, cl, cu, keep_feasible = _first_rows(constraints, domain)
    outputs = objective.function(domain.embed(domain.start))
    norm = choose_norm(options, outputs.size) if choose_norm else None
    if norm is None and outputs.size != 1:
        raise ValueError(f"fun must return a single number, but returned {outputs.size}; dfnlp takes residuals")
    shape = (outputs.size, x0.size)
    objective.function.jacobian_pattern = sparsity_pattern(options.get("jac_sparsity"), shape, "option 'jac_sparsity'")

    problem = Problem(
        domain,
        [objective.function, *(c.function for c in constraints)],
        cl,
        cu,
        keep_feasible,
        Differences,
        norm,
        dense,
    )
    problem.hessian_pattern = sparsity_pattern(options.get("hess_sparsity"), (x0.size,) * 2, "option 'hess_sparsity'")
    start = problem.assemble(domain.start, [outputs, *values])
    if finite := start if start.is_finite else _just_inside(problem, start):
        return Posed(problem, finite, objective, session)
    with _at_undefined_start(domain.embed(start.x), outputs, problem):
        for function, result in zip(problem.functions, [outputs, *values], strict=True):
            _require_finite_parts(function, result, "result")
        raise ValueError("the norm of the result of fun overflows at x0")


def differentiated_start(problem: Problem, start: Point) -> Point:
    """The first iterate."""
    start = _differentiated(problem, start)
    problem.settle_form(start)
    return start


def _differentiated(problem: Problem, start: Point) -> Point:
    if problem.differentiate(start):
        return start
    if (inside := _just_inside(problem, start)) and problem.differentiate(inside):
        return inside
    with _at_undefined_start(problem.domain.embed(start.x), start.outputs, problem):
        for k, function in enumerate(problem.functions):
            if not function.is_linear:
                source = "finite-difference derivative" if function.is_differenced else "jac"
                _require_finite_parts(function, problem.jacobian_of(k, start.x), source)
        raise ValueError("a first derivative is not finite at x0")


@contextmanager
def _at_undefined_start(x: Vector, outputs: Vector | None = None, problem: Problem | None = None) -> Iterator[None]:
    """Tells the error what is known of the start, since SciPy's callers expect a failed result in its place."""
    try:
        yield
    except ValueError as error:
        call = problem.objective.value if problem else None
        counts = {"nfev": call.count if call else 0, "njev": problem.differentiations if problem else 0}
        vars(error)["start"] = {"x": x, "fun": np.nan if outputs is None else outputs.item(0), **counts}
        raise


def _require_finite_parts(function: Function, rows: Matrix, what: str) -> None:
    for start, stop in pairwise(accumulate(function.parts or [function.size], initial=0)):
        part = rows[start:stop] if function.parts else rows
        is_gradient = stop - start == 1 and isinstance(part, np.ndarray) and part.ndim == 2
        require_finite(part[0] if is_gradient else part, f"the {what} of {function.locate(start)[0]} at x0")


def _wants_dense(options: Mapping[str, Any]) -> bool | None:
    """True or False if the options ask for dense or sparse matrices; None to decide by size."""
    choice = options.get("linear_solver", "auto")
    return None if choice == "auto" else choice == "dense"


def _first_rows(constraints: list[Constraint], domain: Domain) -> tuple[list[Vector], Vector, Vector, Mask]:
    """Each constraint's values at the start; and for all the rows, their limits and which to keep feasible."""
    if not constraints:
        return [], np.zeros(0), np.zeros(0), np.zeros(0, bool)
    start = domain.embed(domain.start)
    values, rows = {}, {}
    # The other functions must not be called until the rows that are to be kept feasible are known to be.
    for i in sorted(range(len(constraints)), key=lambda i: not np.count_nonzero(constraints[i].keep_feasible)):
        values[i] = value = constraints[i].function(start)
        rows[i] = lower, upper, keep = constraints[i].rows(start.size)
        if np.count_nonzero(keep) and np.count_nonzero(outside := keep & ((value < lower) | (value > upper))):
            raise ValueError(
                f"{constraints[i].function.name} has keep_feasible set, but x0 violates its row {outside.argmax()}"
            )
    order = range(len(constraints))
    cl, cu, keep_feasible = (np.concatenate([rows[i][part] for i in order]) for part in range(3))
    return [values[i] for i in order], cl, cu, keep_feasible


def _just_inside(problem: Problem, start: Point) -> Point | None:
    """A finite point next to a start that is on its bounds, where functions such as ``log`` and ``sqrt`` fail."""
    domain = problem.domain
    inward = (start.x == domain.lower).astype(float) - (start.x == domain.upper)
    if not inward.any():
        return None
    point = problem.evaluate(start.x + 1e-2 * inward * np.minimum(domain.lengths(start.x), domain.width))
    return point if point.is_finite else None
