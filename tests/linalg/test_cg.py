import numpy as np
import pytest

from optim_ext.linalg.cg import conjugate_gradients


def with_spectrum(eigenvalues):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(len(eigenvalues),) * 2))[0]
    return rotation * eigenvalues @ rotation.T


def test_it_takes_one_iteration_for_each_distinct_eigenvalue():
    matrix, rhs = with_spectrum(np.repeat([1.0, 3.0, 10.0], 10)), np.arange(30.0)
    run = conjugate_gradients(matrix.dot, rhs, 1e-10, 100)
    assert (run.converged, run.iterations, run.flat_direction) == (True, 3, None)
    assert matrix @ run.solution == pytest.approx(rhs, abs=1e-10)


def test_a_preconditioner_undoes_a_scaling():
    diagonal = np.logspace(-8, 8, 30)
    run = conjugate_gradients(lambda v: diagonal * v, np.ones(30), 1e-10, 100, lambda r: r / diagonal)
    assert run.iterations == 1
    assert run.solution == pytest.approx(1 / diagonal)


def test_the_limit_ends_it_at_a_descent_direction():
    matrix, rhs = with_spectrum(np.logspace(0, 6, 30)), np.ones(30)
    run = conjugate_gradients(matrix.dot, rhs, 1e-10, 4)
    assert not run.converged
    assert run.solution @ rhs > 0


@pytest.mark.parametrize("least", [-0.5, 0.0])
def test_it_stops_at_a_direction_without_positive_curvature(least):
    matrix = with_spectrum([least, 1, 2, 3, 4])
    flat = conjugate_gradients(matrix.dot, np.ones(5), 1e-12, 100).flat_direction
    assert flat @ matrix @ flat <= 1e-14 * (flat @ flat)


def test_a_zero_right_hand_side_takes_no_product():
    run = conjugate_gradients(None, np.zeros(3), 1e-6, 10)
    assert run.converged
    assert not run.solution.any()
