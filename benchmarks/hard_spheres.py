"""The hard-spheres table of Krejic, Martinez, Mello and Pilotta, with each of albox's models of curvature.

    python benchmarks/hard_spheres.py [--starts 50] [--sizes 3,10 3,12 4,25]

Points are spread over the unit sphere so that the least distance between two is as large as it can be:
minimise z subject to |y_i|^2 = 1 and y_i'y_j <= z. Every model gets the same starts.
"""

import argparse
import time

import numpy as np
import scipy.sparse as sp
from scipy.optimize import NonlinearConstraint

import optim_ext

PAPER = {(3, 10): 1.0914262, (3, 12): 1.0514622, (4, 25): 0.9619429}  # best of 50 starts
MODELS = ("gauss-newton", "exact", "auto")


class HardSpheres:
    """The variables are the points, one after another, and then z. There is a row for each pair ``i <= j``."""

    def __init__(self, dimension, count):
        self.dimension, self.count, self.n = dimension, count, dimension * count + 1
        self.i, self.j = np.triu_indices(count)
        self.apart = (self.i != self.j).astype(float)
        self.coordinates = np.arange(self.n - 1).reshape(count, dimension)

    def points(self, x):
        return x[:-1].reshape(self.count, self.dimension)

    def rows(self, x):
        y = self.points(x)
        return (y[self.i] * y[self.j]).sum(axis=1) - self.apart * x[-1]

    def jacobian(self, x):
        y, last = self.points(x), np.full(self.i.size, self.n - 1)
        values = np.column_stack([y[self.j], y[self.i], -self.apart])
        columns = np.column_stack([self.coordinates[self.i], self.coordinates[self.j], last])
        starts = np.arange(0, values.size + 1, values.shape[1])
        return sp.csr_array((values.ravel(), columns.ravel(), starts), shape=(self.i.size, self.n))

    def hessian(self, x, weights):
        used = np.flatnonzero(weights)
        one, other = self.coordinates[self.i[used]].ravel(), self.coordinates[self.j[used]].ravel()
        values = np.tile(np.repeat(weights[used], self.dimension), 2)
        return sp.csr_array((values, (np.r_[one, other], np.r_[other, one])), shape=(self.n, self.n))

    def start(self, rng):
        y = rng.normal(size=(self.count, self.dimension))
        return np.append(y / np.linalg.norm(y, axis=1, keepdims=True), 1.0)

    def least_distance(self, x):
        """Measured between the points put back on the sphere, so that no violation can flatter it."""
        y = self.points(x) / np.linalg.norm(self.points(x), axis=1, keepdims=True)
        return np.linalg.norm(y[self.i] - y[self.j], axis=1)[self.apart > 0].min()

    def solve(self, model, starts):
        lower, upper = np.where(self.apart, -np.inf, 1.0), 1.0 - self.apart
        gradient, flat = np.append(np.zeros(self.n - 1), 1.0), sp.csr_array((self.n, self.n))
        return optim_ext.multistart(
            lambda x: x[-1],
            method="albox",
            jac=lambda x: gradient,
            hess=lambda x: flat,
            constraints=NonlinearConstraint(self.rows, lower, upper, jac=self.jacobian, hess=self.hessian),
            options={"hessian": model},
            starts=starts,
            sampler=self.start,
            distinct="fun",
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--starts", type=int, default=50)
    parser.add_argument("--sizes", nargs="+", default=["3,10", "3,12", "4,25"], metavar="DIMENSION,POINTS")
    parser.add_argument("--models", nargs="+", default=MODELS, choices=MODELS)
    arguments = parser.parse_args()
    print("Distances are the best and the mean over the starts; counts and CPU seconds are means.")
    print("  size         model solved      paper       best       mean    nit   nfev  seconds")
    for size in arguments.sizes:
        dimension, count = map(int, size.split(","))
        problem = HardSpheres(dimension, count)
        for model in arguments.models:
            began = time.process_time()
            result = problem.solve(model, arguments.starts)
            seconds = (time.process_time() - began) / arguments.starts
            runs = [run for run in result.runs if run is not None]
            distances = [problem.least_distance(run.x) for run in runs]
            print(
                f"{size:>6} {model:>13} {sum(run.success for run in runs):>6} {PAPER.get((dimension, count), '-'):>10}",
                f"{max(distances):>10.7f} {np.mean(distances):>10.7f} {np.mean([run.nit for run in runs]):>6.1f}",
                f"{result.nfev / len(runs):>6.1f} {seconds:>8.3f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
