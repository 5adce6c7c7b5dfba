"""The main loop of the small path. ``docs/small-problems.md`` describes it."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from optim_ext.dense.bundle import Bundle
from optim_ext.dense.model import RESOLVED, Model, Region
from optim_ext.dense.search import Search
from optim_ext.dense.subproblem import Step, Subproblem
from optim_ext.derivatives.hessians import Hessians
from optim_ext.derivatives.kinks import Break, break_between, break_near
from optim_ext.derivatives.lengths import SWAY
from optim_ext.derivatives.noise import finds_noise
from optim_ext.linalg.arrays import EPS, TINY, Dense, Vector, largest
from optim_ext.problem.point import Point
from optim_ext.problem.status import Status, Stop
from optim_ext.verdict.certificates import AT_LIMIT, POLISHED
from optim_ext.verdict.challenge import Challenge
from optim_ext.verdict.monitor import Monitor, Outcome
from optim_ext.verdict.saddles import leave_saddle

FIRST_STEP = 0.9  # in lengths; a whole one would often land on zero, where every even function is stationary
FIRST_RADIUS = 2.0
NEAR = 1e3  # times a negligible gain: from here, one step with measured curvature will reach the solution
FEW_GRADIENTS = 10  # a challenge may always cost this many, and otherwise as many as the run has
RENEWAL = 2  # the model is measured afresh after this many iterations for each variable
EXORBITANT = 1e-3  # of the objective's span
MOST_CHALLENGES = 3  # at one point
SHORTEST_WATCHED, SHORT = 1e-6, 0.03  # in lengths: steps over which a smooth function is a parabola
LOPSIDED, SUSPECT = 0.1, 2  # by how much a step may miss a parabola; and how many that do call for a look
MOST_UNTESTED = 3  # steps in a row whose effect was lost in the noise


def solve(monitor: Monitor, start: Point) -> Outcome:
    """Ends ``STALLED`` at an infeasible ``monitor.latest`` if the rows must be restored before it can go on."""
    run = _Run(monitor, start)
    try:
        return run.iterate()
    finally:
        monitor.memory = {} if run.model.is_guess else {"root": run.model.root}


class _Run:
    def __init__(self, monitor: Monitor, start: Point) -> None:
        problem, settings, warm = monitor.problem, monitor.settings, monitor.settings.warm
        self.monitor, self.problem, self.point = monitor, problem, start
        self.y = warm.y if warm else np.zeros(problem.m)
        self.subproblem = Subproblem(problem, self.y, warm.z if warm else None)
        self.search = Search(problem, self.subproblem, settings.initial_radius or FIRST_RADIUS, settings.max_backtracks)
        hessians = (
            Hessians(problem) if any(f.hessian or f.wants_differenced_hessian for f in problem.functions) else None
        )
        self.hessians = hessians if hessians and hessians.is_wanted else None
        self.model = Model(self._first_root(), is_guess=True)
        self._age = self._untested = 0  # steps since the model was measured; and that values could not test
        self._vouched: set[int] | None = None  # the working set with which the model was measured, if that still holds
        self._least_gain = np.inf
        self._heed(monitor.known_break)
        self._lopsided, self._suspicion = 0, SUSPECT  # steps that no parabola fits; and how many call for a look
        self._arrive(start)
        if warm and "root" in warm.memory:
            self.model = Model(warm.memory["root"], is_guess=False)
        elif warm and "hessian" in warm.memory:
            self.model.take(warm.memory["hessian"], start.gradient, self.subproblem.normals(), self._region)

    def iterate(self) -> Outcome:
        monitor = self.monitor
        while step := self._step():
            point, noise = self.point, self.problem.noise(self.point, step.y)
            residual = point.lagrangian_gradient(step.y)
            is_feasible = monitor.note(point, step.y, residual, step.z).feasible
            gain, scale = self._gain_left(step, is_feasible, noise)
            is_near = gain <= NEAR * monitor.settings.gain_tolerance * scale + noise
            if self._kink is not None:
                return Bundle(monitor, self._kink).iterate(point)
            if is_feasible and self._eases(step):
                continue
            if is_near and self._lopsided >= SUSPECT:  # as at the tip of a cone, which no step need have crossed
                self._lopsided = 0
                if self._heed(break_near(self.problem, point)):
                    continue
            suits_caller = monitor.suits_caller(0.0 if self.model.is_guess else gain)
            is_due = self._age > RENEWAL * self.problem.n + FEW_GRADIENTS
            if is_near and self._leans_on_flat_row(step) and self.problem.sharpen(point):
                self._arrive(point)
                continue
            if (is_near or suits_caller or is_due) and not self._is_vouched() and self._challenge(step, suits_caller):
                continue
            if (is_near or suits_caller) and self._is_certified(step, gain, scale, noise, suits_caller):
                if self._leaves_saddle(step):
                    continue
                return self._settled(step)
            monitor.check_budgets()
            self.search.met_singularity = False
            if self._untested < MOST_UNTESTED and (
                found := self.search.along(point, step, self.model.root, noise, is_feasible)
            ):
                self._accept(
                    step, residual, *found, is_near, noise + POLISHED**0.5 * monitor.settings.gain_tolerance * scale
                )
            elif not self.search.met_singularity and not (
                self._mends(step, is_near) or (is_near and self._leaves_saddle(step))
            ):
                monitor.latest.verdict.gain = gain if self._is_vouched() else np.inf
                return monitor.stalled() if is_feasible or step.gain <= noise else monitor.failed(Status.STALLED)
        monitor.note(self.point, 0 * self.y, self.point.gradient, 0.0)
        return monitor.failed(Status.STALLED)

    def _arrive(self, point: Point) -> None:
        self.point, self._challenges, self._wants_hessian = point, 0, self.hessians is not None
        self._slopes: tuple[Dense, Vector] | None = None  # a correction to the gradient here, along some directions
        self.subproblem.load(point)

    def _step(self) -> Step | None:
        point, model = self.point, self.model
        if self._wants_hessian:
            self._take_hessian()
        target = -point.gradient.dot(model.root)
        if self._slopes is not None:
            basis, slopes = self._slopes
            target -= basis.dot(slopes + target.dot(basis))
        self.monitor.backend.count("dense")
        step = self.subproblem.solve(model.root, target)
        return step if step is not None and step.gain < np.inf else None

    def _accept(self, step: Step, residual: Vector, trial: Point, u: Vector, is_near: bool, noise: float) -> None:
        self.y, self._age = step.y, self._age + 1
        # Values cannot test a step that is lost in their noise, but the gradients may show that it led somewhere.
        after = trial.lagrangian_gradient(step.y)
        is_closer = step.gain < self._least_gain / 2 or trial.violation < self.point.violation / 2
        if abs(self.search.fall) <= noise and not (is_closer or trial.errors):
            is_closer = self.search.taken > SHORT**2 and float((residual + after).dot(trial.x - self.point.x)) < 0
        self._untested = 0 if is_closer or abs(self.search.fall) > noise else self._untested + 1
        self._least_gain = step.gain if abs(self.search.fall) > noise else min(step.gain, self._least_gain)
        self._watch_for_kinks(step, trial, residual, after, noise)
        if self.hessians is None and not (is_near and trial.errors and self._vouched is not None):
            self.model.update(u, after - residual, resizes=True)
        # A short step that gains what the measured model foretold leaves it as good as it was.
        is_foretold = abs(self.search.fall - step.gain) < LOPSIDED * step.gain
        if not (self.search.taken < SHORT and (is_near or is_foretold)) or self.hessians is not None:
            self._vouched = self.model.saddle = None
        self._arrive(trial)
        self.monitor.advance()

    def _gain_left(self, step: Step, is_feasible: bool, noise: float) -> tuple[float, float]:
        """What the model predicts, and the scale to hold that against: 0 if the gain is plainly too large."""
        certificates, gain = self.monitor.certificates, step.gain
        if is_feasible and not np.count_nonzero(self.point.gradient) and not (self._slopes and self._slopes[1].any()):
            gain = 0.0
        if gain > AT_LIMIT * max(certificates.ceiling(), 1.0) + noise:
            return gain, 0.0
        if not is_feasible and largest(step.p / self.problem.domain.lengths(self.point.x)) > AT_LIMIT**0.5:
            return np.inf, 0.0  # an objective that is level does not make a solution near
        span = certificates.span()
        # The gap is of first order in the distance to the solution, so more of it is negligible.
        if is_feasible and step.gap <= self.monitor.settings.tolerance / 10 * min(span, 1.0):
            gain = max(gain - step.gap, 0.0)
        return gain, min(span, certificates.ceiling())

    def _watch_for_kinks(self, step: Step, trial: Point, before: Vector, after: Vector, noise: float) -> None:
        """Over a short step a smooth Lagrangian is a parabola. After a few that are not, one is looked at closely."""
        point = self.point
        if not SHORTEST_WATCHED < self.search.taken < SHORT:
            return
        move = trial.x - point.x
        first, last = float(before.dot(move)), float(after.dot(move))
        rise = trial.f - point.f + (float(step.y.dot(trial.c - point.c)) if step.y.size else 0.0)
        if abs(rise - (first + last) / 2) > LOPSIDED * abs(last - first) + 10 * noise:
            self._lopsided += 1
            if self._lopsided >= self._suspicion:
                self._suspicion *= 2
                self._heed(break_between(self.problem, point, point, trial))

    def _heed(self, found: Break | None) -> bool:
        self._kink: Break | None = found if found and not found.is_jump else None
        return self._kink is not None

    def _eases(self, step: Step) -> bool:
        """Uses the feasibility tolerance, if the multipliers are so large that it is worth a gain."""
        if not step.gap:
            return False
        certificates, tolerance = self.monitor.certificates, self.monitor.settings.feasibility_tolerance
        if (
            not step.gain < EXORBITANT * certificates.ceiling()
            or not tolerance * largest(step.y) > EXORBITANT * certificates.scale() > 0
        ):
            return False
        allowed = np.maximum(certificates.allowed_violations(self.point) - self.problem.row_noise(self.point), 0.0)
        return float(np.abs(step.y).dot(allowed)) > EXORBITANT * certificates.span() and self.subproblem.ease(
            allowed / 4
        )

    def _is_vouched(self) -> bool:
        """Whether the model's curvature has been measured near here, in every direction that is now free."""
        working = self.subproblem.working
        return working.size == self.problem.n or (
            self._vouched is not None and self._vouched.issubset(working.tolist())
        )

    def _is_certified(self, step: Step, gain: float, scale: float, noise: float, suits_caller: bool) -> bool:
        monitor, point = self.monitor, self.point
        if not (self._is_vouched() and (self.search.was_cut or self.subproblem.is_on_bounds())):
            return False
        if suits_caller:
            monitor.latest.verdict.optimal = True
            return True
        if gain <= noise and self.problem.measured_noise is None and not self.problem.sharpenings:
            # A last step is no use if only rounding drives it.
            resolution = 10 * EPS * np.abs(point.x) + EPS**0.75 * self.problem.domain.lengths(point.x)
            if point.errors or not np.count_nonzero(np.abs(step.p) > resolution):
                gain = 0.0 if gain <= monitor.certificates.excused(step.y) else gain
        return monitor.certify(gain, scale)

    def _settled(self, step: Step) -> Outcome:
        """The certified point; moved, if the challenge put the solution within a few difference steps of it."""
        point, monitor = self.point, self.monitor
        outcome = monitor.succeeded()
        if self._slopes is None or np.count_nonzero(
            np.abs(step.p) > FEW_GRADIENTS * next(iter(point.errors.values())).steps
        ):
            return outcome
        with suppress(Stop):
            moved = self.problem.evaluate(self.subproblem.landed(point.x + step.p))
            if moved.f <= point.f and moved.violation <= point.violation:
                outcome.point = replace(
                    point,
                    x=moved.x,
                    f=moved.f,
                    outputs=moved.outputs,
                    c=moved.c,
                    violation=moved.violation,
                    violations=moved.violations,
                )
        return outcome

    def _challenge(self, step: Step, is_cursory: bool = False) -> bool:
        """Measures the curvature along the free directions, and puts it into the model. False if that cannot help."""
        if self._challenges >= MOST_CHALLENGES:
            return False
        self._challenges, self._age = self._challenges + 1, 0
        problem, point, certificates = self.problem, self.point, self.monitor.certificates
        if self.hessians is not None and self.hessians.is_exact:  # it only has to be taken with the latest multipliers
            self.y, self._vouched = step.y, set(self.subproblem.working.tolist())
            self._wants_hessian = self._vouched != self._taken_with[0] or largest(
                step.y - self._taken_with[1]
            ) > 0.01 * largest(step.y)
            return self._wants_hessian
        basis, self._vouched = self.subproblem.null_basis(), set(self.subproblem.working.tolist())
        if not basis.size:
            return False
        directions, scale = self.model.root.dot(basis), certificates.scale() or certificates.ceiling()
        slopes = point.gradient.dot(directions)
        most = max(FEW_GRADIENTS, self.monitor.iterations)
        if slopes.size > (FEW_GRADIENTS // 2 if is_cursory else most):
            most = 1 + self.monitor.iterations // (6 if is_cursory else 3)
        measured = Challenge(problem, point, step.y, scale).along(directions, slopes, most)
        if measured is None:
            self._vouched = None
            return True
        basis, slopes = basis.dot(measured.basis), slopes.dot(measured.basis)
        reach = np.abs(directions.dot(measured.basis).T / problem.domain.lengths(point.x)).max(axis=1)
        if not np.count_nonzero(step.y):
            certificates.note_bend(largest(measured.hessian.diagonal() / reach**2))
        if measured.slopes is not None:
            slopes = np.where(np.isnan(measured.slopes), slopes, measured.slopes)
        region = self._region()
        slopes, is_resolved = self.model.adopt(basis, measured, slopes, region)
        if point.errors:
            if measured.slopes is None:  # the steps balance the differences' bias against their noise, which is known
                blur = sum(
                    float(np.abs(problem.weights_of(k, point, step.y)).dot(e.noise)) / e.steps
                    for k, e in point.errors.items()
                )
                error = 2 * np.linalg.norm(directions.T * blur, axis=0)
            else:
                error = slopes - point.gradient.dot(self.model.root.dot(basis))
            blurred = self.monitor.settings.gain_tolerance * min(certificates.span(), max(certificates.ceiling(), 1.0))
            is_blurred = not is_cursory and error.dot(error) > blurred + 10 * problem.noise(point, step.y)
            if is_blurred and problem.sharpen(point):
                self.subproblem.load(point)
            self._slopes = None if measured.slopes is None else (basis, slopes)
        is_blind = RESOLVED * measured.error > 1 and not point.errors  # the measurement disagrees with itself
        if self._challenges == MOST_CHALLENGES and not is_blind:  # degenerate rows may go on changing places
            self._vouched = set()
        elif not is_resolved:
            self._vouched = None
        self.search.radius = max(self.search.radius, 1.0)
        return True

    def _take_hessian(self) -> None:
        assert self.hessians is not None
        self._wants_hessian, hessian = False, self.hessians.matrix(self.point, self.y)
        self._taken_with = set(self.subproblem.working.tolist()), self.y
        if hessian is not None:
            self.monitor.certificates.move_to(self.point)
            self.model.take(hessian, self.point.gradient, self.subproblem.normals(), self._region)

    def _mends(self, step: Step, is_near: bool) -> bool:
        """After a search has failed: blames a kink, the model, the differences and then the noise, if it can."""
        problem, point = self.problem, self.point
        self._untested = 0
        if self.model.is_guess and self.search.bend:
            self.monitor.certificates.note_bend(self.search.bend)
        if not self._challenges and self.search.is_lopsided and self._heed(break_near(problem, point, step.p)):
            return True
        if not self._challenges and self._challenge(step):
            return True
        if problem.sharpen(point) or (problem.measured_noise is None and finds_noise(problem, point, step.y)):
            self._arrive(point)
            self._vouched = None
            return True
        return not is_near and self._heed(self.monitor.finds_break())

    def _leaves_saddle(self, step: Step) -> bool:
        saddle, self.model.saddle = self.model.saddle, None
        if saddle is None or self.monitor.iterations >= self.monitor.settings.maxiter:
            return False
        if lower := leave_saddle(self.problem, self.point, step.y, *saddle):
            self.y, self._vouched = step.y, None
            self._arrive(lower)
            self.monitor.advance()
        return lower is not None

    def _leans_on_flat_row(self, step: Step) -> bool:
        """Whether a multiplier uses a slope as small as a forward step: curvature alone would give a flat row that."""
        point = self.point
        if not any(k and error.one_sided for k, error in point.errors.items()):
            return False
        changes = np.abs(point.jacobian[step.y != 0]).dot(self.problem.domain.lengths(point.x))
        return bool(np.count_nonzero(changes < 1e-5))

    def _region(self) -> Region:
        certificates = self.monitor.certificates
        span = certificates.span() or certificates.ceiling()
        negligible = POLISHED**0.5 * self.monitor.settings.gain_tolerance * min(span, certificates.ceiling())
        negligible += self.problem.noise(self.point, self.y) if self.point.errors else 0.0
        span = max(span, negligible / EPS**0.75)
        return Region(self.problem.domain.lengths(self.point.x), max(self.search.radius, 1e-3), span, negligible)

    def _first_root(self) -> Dense:
        """That of a diagonal model, in which the first step is ``FIRST_STEP`` lengths long."""
        lengths = self.problem.domain.lengths(self.point.x)
        if not self.problem.measured_bend:  # a start may be smallish by chance, and BFGS is slow to lower a curvature
            lengths = np.minimum(SWAY**2 * lengths, largest(lengths))
        slopes = self.point.gradient * lengths
        return np.diag(
            lengths
            * (FIRST_STEP / (float(slopes.dot(slopes)) ** 0.5 + TINY) if np.count_nonzero(slopes) else 1.0) ** 0.5
        )
