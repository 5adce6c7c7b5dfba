"""Spread 24 points over a sphere so that the closest two are as far apart as can be, from many starts on Dask.

Needs the extras ``dask`` and ``plot``. Saves hard_spheres.png. For more machines, give ``Client`` the address of
your scheduler in place of the local cluster.
"""

import matplotlib.pyplot as plt
import numpy as np
from distributed import Client, LocalCluster
from scipy.optimize import NonlinearConstraint

import optim_ext

POINTS = 24
ONE, OTHER = np.triu_indices(POINTS)  # a row for each pair, and for each point with itself
APART = ONE != OTHER


def points(x):
    """The variables are the points, and then z: the cosine of the least angle between two of them."""
    return x[:-1].reshape(POINTS, 3)


def rows(x):
    return (points(x)[ONE] * points(x)[OTHER]).sum(axis=1) - APART * x[-1]


def jacobian(x):
    slopes, row = np.zeros((ONE.size, POINTS, 3)), np.arange(ONE.size)
    slopes[row, ONE] += points(x)[OTHER]
    slopes[row, OTHER] += points(x)[ONE]
    return np.column_stack([slopes.reshape(ONE.size, -1), -1.0 * APART])


def random_start(rng):
    y = rng.normal(size=(POINTS, 3))
    return np.append(y / np.linalg.norm(y, axis=1, keepdims=True), 1.0)


def distance(result):
    return np.sqrt(2 - 2 * result.fun)


def draw(result):
    figure, (ball, tally) = plt.subplots(1, 2, figsize=(10, 4.8), layout="constrained")
    # Each point is the centre of a cap. A dot on the sphere is in the cap whose centre is within half the least angle.
    across, up = np.meshgrid(*[np.linspace(-1, 1, 700)] * 2)
    depth = np.sqrt(np.maximum(1 - across**2 - up**2, 0))
    cosines = np.dstack([across, up, depth]) @ points(result.x).T
    in_cap = cosines.max(axis=2) > np.cos(np.arccos(result.fun) / 2)
    colour = np.where(in_cap[..., None], [0.2, 0.5, 0.8], [0.95, 0.93, 0.88])
    light = np.clip(0.55 + 0.4 * depth + 0.2 * (up - across), 0, 1)
    ball.imshow(np.dstack([colour * light[..., None], depth > 0]), origin="lower")
    ball.set_title(f"The best packing of {POINTS} caps: least distance {distance(result):.7f}")
    ball.set_axis_off()
    tally.stem([distance(s) for s in result.solutions], [s.count for s in result.solutions], basefmt=" ")
    tally.set(title="The distinct local solutions", xlabel="least distance", ylabel="times found", ylim=0)
    tally.yaxis.get_major_locator().set_params(integer=True)
    figure.savefig("hard_spheres.png", dpi=110)


def main():
    any_free_port = {"dashboard_address": "127.0.0.1:0"}  # even with no dashboard, Dask would claim port 8787
    on_this_machine = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": any_free_port}
    with LocalCluster(n_workers=2, threads_per_worker=1, **on_this_machine) as cluster, Client(cluster) as client:
        result = optim_ext.multistart(
            lambda x: x[-1],
            method="albox",
            jac=lambda x: np.append(np.zeros(3 * POINTS), 1.0),
            constraints=NonlinearConstraint(rows, np.where(APART, -np.inf, 1), np.where(APART, 0, 1), jac=jacobian),
            options={"hessian": "gauss-newton"},
            starts=24,
            sampler=random_start,
            distinct="fun",  # a rotated solution is the same solution
            workers=client,
            disp=True,
        )
    print(f"least distance {distance(result):.7f}")
    draw(result)


if __name__ == "__main__":
    main()
