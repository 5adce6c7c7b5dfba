"""On a real cluster of worker processes, bound to the loopback address."""

import os

import numpy as np
import pytest
from scipy.optimize import rosen

import optim_ext
from optim_ext.parallel import parcels

distributed = pytest.importorskip("distributed")

WELLS = {"bounds": [(-2, 2)] * 2, "method": "albox", "starts": 12}


@pytest.fixture(scope="module")
def client():
    loopback = {"host": "127.0.0.1", "dashboard_address": None}
    # Even with no dashboard the scheduler serves a few pages, by default on a port that may be taken.
    loopback["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **loopback) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def summary(result):
    return [run.x.tolist() for run in result.runs], [solution.count for solution in result.solutions], result.nfev


def test_differences_on_a_cluster_equal_those_at_home(client):
    home, away, by_map = (
        optim_ext.albox(lambda x: rosen(x), [0.9, 0.9], workers=workers, maxiter=1)
        for workers in (1, client, client.map)
    )
    assert np.array_equal(home.x, away.x)
    assert np.array_equal(home.x, by_map.x)


def test_a_problem_is_opened_once_on_each_worker_and_then_forgotten(client, tmp_path):
    class Model:
        def __init__(self):
            self.log = tmp_path / "opened"

        def __setstate__(self, state):
            vars(self).update(state)
            with self.log.open("a") as log:
                print(os.getpid(), file=log)

        def __call__(self, x):
            return rosen(x)

    model = Model()
    assert optim_ext.trust_sqp(model, [0.0, 0.0], workers=client, maxiter=5).nit == 5
    openers = model.log.read_text().split()
    assert len(openers) == len(set(openers)) > 0
    assert not any(client.run(lambda: len(parcels._opened) + len(parcels._stored)).values())


def test_a_start_that_raises_on_a_cluster_is_reported(client):
    result = optim_ext.multistart(lambda x: (x[0] - 1) ** 2 + 0 / int(x[0] != 7), starts=[[0], [7]], workers=client)
    assert result.success
    assert isinstance(dict(result.errors)[1], ZeroDivisionError)


def test_a_worker_lost_in_the_middle_loses_no_start(client, tmp_path):
    home = optim_ext.multistart(lambda x: ((x**2 - 1) ** 2).sum() + x[0] / 4, **WELLS)
    fatal, victim = home.starts[6], tmp_path / "victim"

    def wells(x):
        if np.array_equal(x, fatal) and not victim.exists():
            victim.write_text(str(os.getpid()))
            os._exit(1)
        return ((x**2 - 1) ** 2).sum() + x[0] / 4

    before = set(client.run(os.getpid).values())
    away = optim_ext.multistart(wells, workers=client, **WELLS)
    assert int(victim.read_text()) in before
    assert not away.errors
    assert summary(away) == summary(home)
