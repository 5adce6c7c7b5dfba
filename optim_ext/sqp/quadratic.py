"""A problem that is a convex quadratic program is its own subproblem, which is then solved whole."""

from collections.abc import Callable
from time import perf_counter

import numpy as np
import scipy.sparse as sp

from optim_ext.derivatives.hessians import Hessians
from optim_ext.linalg.arrays import Matrix, Vector, absolute, is_finite, is_operator, largest, scattered
from optim_ext.linalg.products import product_with
from optim_ext.linalg.sparse import HAS_CHOLMOD
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem
from optim_ext.problem.status import Status, Stop
from optim_ext.qp.convex import Answer, Demands, is_convex, solve_convex
from optim_ext.qp.program import Ending, QuadraticProgram
from optim_ext.verdict.certificates import Verdict
from optim_ext.verdict.monitor import Monitor, Outcome

PROBE = 1e-2  # in lengths: far enough for a third derivative to show, and near enough to be safe
EXACT = 1e-12  # of its terms: the most by which a quadratic's gradient differs from the model's
DENSE_ORDER = 100  # of the KKT matrix: beyond this a sparse one is quicker, however small the problem


def solve_if_quadratic(monitor: Monitor, start: Point) -> Outcome | None:
    """Spends one gradient on finding out. None if the problem is no convex program, or proves not to be in the end."""
    problem, hessians = monitor.problem, Hessians(monitor.problem)
    is_limited = problem.domain.is_bounded or problem.m  # or else Newton's first step is the answer
    if not (hessians.is_exact and problem.is_linear.all() and is_limited):
        return None
    if monitor.settings.warm or not monitor.settings.maxiter:
        return None
    if is_operator(hessian := hessians.given(start, np.zeros(problem.m))) or not is_finite(hessian):
        return None

    def follows_model(point: Point) -> bool:
        terms = np.abs(start.gradient) + absolute(hessian) @ (np.abs(start.x) + np.abs(point.x))
        misfit = point.gradient - start.gradient - hessian @ (point.x - start.x)
        return bool((np.abs(misfit) <= EXACT * (terms + 1e-3 * largest(terms))).all())

    lengths = np.minimum(problem.domain.lengths(start.x), problem.domain.width)
    probe = _point_at(problem, problem.domain.inward(start.x, PROBE * lengths * scattered(problem.n)))
    if probe is None or not (follows_model(probe) and is_convex(hessian, monitor.backend)):
        return None
    answer = _solved(monitor, start, hessian, observe=None)
    if answer.ending is Ending.UNFINISHED or (point := _point_at(problem, answer.x)) is None:
        return None
    if answer.ending is not Ending.INCONSISTENT and not follows_model(point):
        return None
    _report_start(monitor, start)
    monitor.advance()
    return _concluded(monitor, point, answer)


def solve_given_program(monitor: Monitor, start: Point, hessian: Matrix) -> Outcome | None:
    """For a program that was given as one, whose interior-point steps are the run's iterations. None if they fail."""
    problem, settings, curved = monitor.problem, monitor.settings, product_with(hessian)
    along_rows, across_rows = product_with(start.jacobian), product_with(start.jacobian, transposed=True)

    def count_step() -> None:
        if monitor.iterations >= settings.maxiter:
            raise Stop(Status.MAX_ITERATIONS)
        if perf_counter() > settings.deadline:
            raise Stop(Status.MAX_TIME)
        monitor.advance()

    def observe(answer: Answer) -> None:
        """The model gives the same point as the functions, in a fraction of the time."""
        count_step()
        move = answer.x - start.x
        gradient, c = start.gradient + curved(move), start.c + along_rows(move)
        f, violations = start.f + float(move @ (start.gradient + gradient)) / 2, np.abs(problem.excess(c))
        point = Point(answer.x, f, start.outputs, c, largest(violations), violations)
        point.gradient, point.jacobian, point.weights = gradient, start.jacobian, start.weights
        point.given_blocks = [None, *start.given_blocks[1:]]  # which alone know the slopes of fixed variables
        _report(monitor, point, answer, gradient + across_rows(answer.y))

    if not is_convex(hessian, monitor.backend):
        return None
    _report_start(monitor, start)
    first, answer = monitor.latest, _solved(monitor, start, hessian, observe)
    count_step()
    if answer.ending is Ending.UNFINISHED or (point := _point_at(problem, answer.x)) is None:
        monitor.best = monitor.latest = first
        return None
    return _concluded(monitor, point, answer)


def _solved(monitor: Monitor, start: Point, hessian: Matrix, observe: Callable[[Answer], None] | None) -> Answer:
    """The program is posed in ``x`` itself, so that its bounds and the rounding of its terms are the user's."""
    problem, settings, jacobian = monitor.problem, monitor.settings, start.jacobian
    if problem.small and HAS_CHOLMOD and monitor.backend.choice == "auto" and problem.n + problem.m > DENSE_ORDER:
        hessian, jacobian = sp.csr_array(hessian), sp.csr_array(jacobian)
    fixed, constants, row_terms = problem.domain.embed(np.zeros(problem.n)), np.zeros(problem.m), np.zeros(problem.m)
    if problem.domain.fixed.size:
        for function, rows in zip(problem.constraints, problem.rows, strict=True):
            constants[rows], row_terms[rows] = function.matrix @ fixed, absolute(function.matrix) @ np.abs(fixed)
    limits = problem.cl - constants, problem.cu - constants
    qp = QuadraticProgram(hessian, start.gradient - hessian @ start.x, problem.xl, problem.xu, jacobian, *limits)
    tolerances = settings.tolerance, settings.limit_tolerance, settings.feasibility_tolerance
    return solve_convex(
        qp, monitor.backend, start.x, Demands(*tolerances, settings.deadline, observe=observe), row_terms
    )


def _point_at(problem: Problem, x: Vector) -> Point | None:
    point = problem.evaluate(x)
    return point if point.is_finite and problem.differentiate(point) else None


def _report(monitor: Monitor, point: Point, answer: Answer, residual: Vector) -> None:
    """With the verdict of the program's own test, whose duality gap bounds the gain that is left."""
    is_solved, is_feasible = answer.ending is Ending.SOLVED, answer.is_feasible or not point.violation
    verdict = Verdict(is_solved, is_feasible, 0.0 if is_solved else np.inf, residual, answer.y, answer.z)
    monitor.latest, best = Outcome(point, verdict), monitor.best
    least_violation = 0.0 if best.verdict.feasible else best.point.violation
    if (0.0 if is_feasible else point.violation, point.f) <= (least_violation, best.point.f):
        monitor.best = monitor.latest
    monitor.observe(monitor.latest)


def _report_start(monitor: Monitor, start: Point) -> None:
    nothing_known = Answer(start.x, np.zeros(start.c.size), np.zeros(start.x.size), Ending.UNFINISHED)
    _report(monitor, start, nothing_known, start.gradient)


def _concluded(monitor: Monitor, point: Point, answer: Answer) -> Outcome:
    _report(monitor, point, answer, point.lagrangian_gradient(answer.y))
    if answer.conflict is not None:
        return monitor.infeasible(answer.conflict)
    status = Status.SUCCESS if answer.ending is Ending.SOLVED else Status.UNBOUNDED
    return Outcome(point, monitor.latest.verdict, status)
