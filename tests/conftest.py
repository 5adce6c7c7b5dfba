from importlib.util import find_spec
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_configure(config):
    if find_spec("sksparse") is None:  # any large problem may then bring this advice
        config.addinivalue_line("filterwarnings", "ignore:This sparse problem would solve faster")


def _known_program(seed, n, m, degenerate=False):
    """A strictly convex QP built round a chosen KKT point: ``x``, with multipliers ``y`` and ``z``."""
    rng = np.random.default_rng(seed)
    x, root = rng.uniform(-1, 1, n), rng.normal(size=(n, n))
    H, A = root @ root.T / n + 0.1 * np.eye(n), rng.normal(size=(m, n))
    # For each row and then each bound: 0 is inactive, 1 at its upper limit, -1 at its lower, 2 an equality.
    kinds = np.r_[rng.choice([0, 1, -1, 2], m), rng.choice([0, 0, 1, -1], n)]
    kinds[np.flatnonzero(kinds)[n:]] = 0
    values = np.r_[A @ x, x]
    room = np.where(rng.random((2, m + n)) < 0.3, np.inf, rng.uniform(0.2, 2, (2, m + n)))
    low = values - np.where((kinds == -1) | (kinds == 2), 0.0, room[0])
    high = values + np.where(kinds > 0, 0.0, room[1])
    forces = np.where(kinds == 2, rng.choice([-1, 1], m + n), kinds) * rng.uniform(0.2, 2, m + n)
    if degenerate:
        forces[::3] = 0.0
    y, z = forces[:m], forces[m:]
    g = -H @ x - y @ A - z
    return SimpleNamespace(H=H, g=g, A=A, cl=low[:m], cu=high[:m], xl=low[m:], xu=high[m:], x=x, y=y, z=z)


@pytest.fixture(scope="session")
def known_program():
    return _known_program
