"""A pickled result is a stored format. These tests hold it still: do not edit them to suit a change."""

import io
import pickle

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, rosen, rosen_der

import optim_ext

each_method = pytest.mark.parametrize("name", ["trust_sqp", "dfnlp", "reflective_newton", "albox"])
FIRST_FORMAT = {
    "format": 1,
    "method": "trust_sqp",
    "variables": 2,
    "rows": [1],
    "fixed": np.zeros(0, int),
    "y": np.array([-1.0]),
    "z": np.zeros(2),
    "memory": {},
}


def solve_from(state):
    on_line = LinearConstraint([1, 1], 1, 1)
    warm = {"warm_state": state}
    return optim_ext.trust_sqp(lambda x: x @ x, [0.5, 0.5], jac=lambda x: 2 * x, constraints=on_line, warm_start=warm)


def test_the_first_format_is_read():
    result = solve_from(FIRST_FORMAT)
    assert result.success
    assert result.nit <= 1


def test_a_later_format_is_refused():
    with pytest.raises(ValueError, match="newer version"):
        solve_from(FIRST_FORMAT | {"format": 99})


@each_method
@pytest.mark.parametrize("n", [3, 1000])
def test_a_pickle_names_only_classes_that_will_stay_and_is_never_n_by_n(name, n):
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            named.add((module, name))
            return super().find_class(module, name)

    stored = pickle.dumps(getattr(optim_ext, name)(rosen, np.full(n, 0.9), jac=rosen_der, maxiter=5))
    Recorder(io.BytesIO(stored)).load()
    ours = {entry for entry in named if entry[0].startswith("optim_ext")}
    assert ours == {("optim_ext", "Status"), ("optim_ext.adapter.warm_start", "WarmState")}
    assert len(stored) < 10_000 + 1000 * n


@each_method
@pytest.mark.parametrize("solvers", [("dense", "superlu"), ("superlu", "dense")])
def test_a_warm_start_survives_a_change_of_linear_algebra_and_is_not_used_up(name, solvers):
    method = getattr(optim_ext, name)
    earlier = method(rosen, np.zeros(3), jac=rosen_der, linear_solver=solvers[0], maxiter=8)
    stored = pickle.dumps(earlier)
    assert method(rosen, earlier.x, jac=rosen_der, linear_solver=solvers[1], warm_start=earlier).success
    assert pickle.dumps(earlier) == stored
