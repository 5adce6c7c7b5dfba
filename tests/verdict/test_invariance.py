"""What must not depend on units or origins, in all four methods, with derivatives and without."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, NonlinearConstraint

import optim_ext
from optim_ext import Status

METHODS = ["trust_sqp", "dfnlp", "reflective_newton", "albox"]
every_form = pytest.mark.parametrize(("name", "has_derivatives"), [(m, d) for m in METHODS for d in (False, True)])
seeds = st.integers(0, 2**31)


class Disguised:
    """A convex fit within a box and a ball. ``units`` and ``origins`` are how many decades the disguise spans."""

    def __init__(self, seed, units=0, origins=0):
        rng = np.random.default_rng(seed)
        n = self.n = int(rng.integers(2, 5))
        self.design, self.aim = np.eye(n + 2, n) + 0.3 * rng.normal(size=(n + 2, n)), 2 * rng.normal(size=n + 2)
        self.start = rng.uniform(-0.9, 0.9, n)
        self.unit, self.row_unit, self.weight = (10 ** (units * rng.uniform(-1, 1, size)) for size in (n, None, None))
        far = (
            bool(origins) * rng.choice([-1, 1], size) * 10 ** (origins * rng.random(size)) for size in (n, None, None)
        )
        self.origin, self.row_origin, self.constant = far

    def plain(self, u):
        return u / self.unit - self.origin

    def solve(self, name, has_derivatives, x0=None):
        def residuals(u):
            return self.weight * (self.design @ self.plain(u) - self.aim)

        slopes = self.weight * self.design / self.unit
        fun, jac = residuals, lambda u: slopes
        if name != "dfnlp":
            fun = lambda u: residuals(u) @ residuals(u) / 2 + self.weight**2 * self.constant  # noqa: E731
            jac = lambda u: residuals(u) @ slopes  # noqa: E731
        ball = NonlinearConstraint(
            lambda u: self.row_unit * (self.plain(u) @ self.plain(u) + self.row_origin),
            -np.inf,
            self.row_unit * (1.5 + self.row_origin),
            jac=(lambda u: 2 * self.row_unit * self.plain(u) / self.unit) if has_derivatives else "2-point",
        )
        return getattr(optim_ext, name)(
            fun,
            self.unit * (self.start + self.origin) if x0 is None else x0,
            jac=jac if has_derivatives else None,
            bounds=Bounds(self.unit * (self.origin - 1), self.unit * (self.origin + 1)),
            constraints=() if name == "reflective_newton" else ball,
        )


@every_form
@settings(max_examples=8)
@given(seed=seeds, units=st.sampled_from([0, 4]), origins=st.sampled_from([0, 5]))
def test_the_answer_moves_with_units_and_origins(name, has_derivatives, seed, units, origins):
    disguised = Disguised(seed, units, origins)
    expected, result = Disguised(seed).solve(name, True), disguised.solve(name, has_derivatives)
    assert expected.success and result.success
    assert disguised.plain(result.x) == pytest.approx(expected.x, abs=1e-3)


@every_form
@settings(max_examples=8)
@given(seed=seeds)
def test_a_feasible_bounded_problem_is_never_called_infeasible_or_unbounded(name, has_derivatives, seed):
    result = Disguised(seed, units=8, origins=9).solve(name, has_derivatives)
    assert result.status not in (Status.INFEASIBLE, Status.UNBOUNDED)


@every_form
@settings(max_examples=8)
@given(seed=seeds, units=st.sampled_from([0, 4]))
def test_a_restart_from_a_success_succeeds_at_once(name, has_derivatives, seed, units):
    problem = Disguised(seed, units)
    first = problem.solve(name, has_derivatives)
    again = problem.solve(name, has_derivatives, first.x)
    assert first.success and again.success
    assert again.nit <= 3
    assert problem.plain(again.x) == pytest.approx(problem.plain(first.x), abs=1e-4)
