"""The experiment of Boggs, Kearsley and Tolle, by their method and by trust_sqp's default.

    python benchmarks/sqp_paper.py [--problems heat truss molecule dependent] [--shares 0 25 50 75] [--seed 0]

The problems are of the paper's kinds and sizes, with nonlinear inequalities, but are not the paper's own. As there,
each is solved from a close start, whose variables have the solution's order of magnitude, and from a far one.
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OMP_THREAD_LIMIT="1", OPENBLAS_NUM_THREADS="1")  # before any BLAS is loaded

import argparse
import time

import casadi as ca
import numpy as np
from model import Model, Problem
from scipy.spatial import KDTree

import optim_ext

METHODS = {"paper": {"qp_solver": "o3d", "merit": "least-squares"}, "merit": {"merit": "least-squares"}, "default": {}}


def heat(rng, is_far, depths=20, times=40):
    """Bring a slab to an even temperature by radiation on one face, without cracking it by a steep gradient."""
    state, furnace = ca.SX.sym("temperature", depths, times), ca.SX.sym("furnace", 1, times)
    dx, dt = 1 / depths, 1.5 / times
    conductivity = 1 + rng.uniform(0.4, 0.6) * (state[1:, :] + state[:-1, :]) / 2
    inner_flux = -conductivity * ca.diff(state, 1, 0) / dx
    flux = ca.vertcat(furnace - state[0, :] ** 4, inner_flux, ca.SX(1, times))
    balance = dx * ca.diff(ca.horzcat(ca.DM.ones(depths) / 5, state), 1, 1) + dt * ca.diff(flux, 1, 0)
    # The slab is the more brittle the colder it is.
    strain = (ca.diff(state, 1, 0) / dx) ** 2 - 0.6 * state[1:, :]
    cost = dx * ca.sumsqr(state[:, -1] - 1) + 0.1 * dt * dx * ca.sumsqr(state - 1) + 1e-3 * dt * ca.sumsqr(furnace)
    x = ca.veccat(state, furnace)
    high = np.r_[np.full(state.numel(), np.inf), np.full(times, 20.0)]
    start = rng.uniform(3, 9, x.numel()) if is_far else np.full(x.numel(), 0.5)
    return Model(x, cost, start, 0.0, high, [(0, ca.vec(balance), 0), (-np.inf, ca.vec(strain), 0)])


def truss(rng, is_far, bays=25, storeys=5):
    """The lightest cantilever whose bars neither yield nor buckle. Their areas and the joints' motions are unknown."""
    joint = np.arange((bays + 1) * (storeys + 1)).reshape(bays + 1, -1)
    places = np.indices(joint.shape).reshape(2, -1).T
    ends = [(joint[:-1], joint[1:]), (joint[1:, :-1], joint[1:, 1:])]
    ends += [(joint[:-1, :-1], joint[1:, 1:]), (joint[:-1, 1:], joint[1:, :-1])]
    first, second = np.hstack([np.reshape(pair, (2, -1)) for pair in ends])
    spans, bars = places[second] - places[first], np.arange(first.size)
    lengths = np.linalg.norm(spans, axis=1)
    stretching = np.zeros((bars.size, joint.size, 2))
    stretching[bars, second], stretching[bars, first] = spans / lengths[:, None], -spans / lengths[:, None]
    stretching = ca.sparsify(ca.DM(stretching[:, storeys + 1 :].reshape(bars.size, -1)))  # the first joints are fixed
    load = np.zeros((bays, storeys + 1, 2))
    load[:, 0, 1] = -rng.uniform(0.05, 0.15, bays)

    area, motion = ca.SX.sym("area", bars.size), ca.SX.sym("motion", load.size)
    stress = stretching @ motion / lengths
    rows = [(0, stretching.T @ (area * stress) - load.ravel(), 0), (-1, stress, 1)]
    rows.append((0, stress + 4 * area**2 / (area + 0.1) / lengths**2, np.inf))  # Euler's load, for a tube
    start = np.r_[np.full(bars.size, 100.0 if is_far else 3.0), np.zeros(load.size)]
    low = np.r_[np.full(bars.size, 0.1), np.full(load.size, -np.inf)]
    return Model(ca.vertcat(area, motion), ca.dot(area, lengths), start, low, rows=rows)


def molecule(rng, is_far, atoms=300, pairs=1600):
    """Place a chain of atoms from rough distances between neighbours, each within limits. It may move and turn."""
    turns = np.cumsum(rng.normal(1.75, 0.05, atoms))
    truth = np.column_stack([np.cos(turns), np.sin(turns), 0.4 * np.arange(atoms)])
    near = KDTree(truth).query_pairs(4.0, output_type="ndarray")
    distances = np.linalg.norm(truth[near[:, 0]] - truth[near[:, 1]], axis=1)
    nearest = np.argsort(distances)[:pairs]
    (first, second), distances = near[nearest].T.tolist(), distances[nearest]
    x = ca.SX.sym("x", atoms, 3)
    squares = ca.sum2((x[first, :] - x[second, :]) ** 2) / distances**2
    misfit = ca.sumsqr(squares - rng.normal(1, 0.1, pairs))
    start = (10 if is_far else 1) * (truth + rng.normal(0, 0.2, truth.shape))
    return Model(ca.vec(x), misfit, start.ravel(order="F"), rows=[(0.95**2, squares, 1.05**2)])


def dependent(rng, is_far, share, n=1000, active=800, inactive=700):
    """A convex problem whose least value is 0. At its solution this share of active gradients are sums of others."""
    solution, free = rng.uniform(-1, 1, n), round((1 - share) * active)
    normals = np.zeros((active + inactive, n))
    leads = np.r_[np.linspace(0, n - 3, free), rng.uniform(0, n - 3, active + inactive - free)].astype(int)
    for offset, (low, high) in enumerate([(1, 2), (-0.5, 0.5), (-0.5, 0.5)]):
        normals[np.arange(leads.size), leads + offset] = rng.uniform(low, high, leads.size)
    parents = rng.integers(0, free - 1, active - free)
    weights = rng.uniform(0.2, 1, (2, parents.size, 1))
    normals[free:active] = weights[0] * normals[parents] + weights[1] * normals[parents + 1]
    x = ca.SX.sym("x", n)
    error = x - solution
    bends = rng.uniform(0.1, 0.5, normals.shape) * (normals != 0)  # which differ, so the rows themselves are not sums
    rows = ca.sparsify(ca.DM(normals)) @ error + ca.sparsify(ca.DM(bends)) @ error**2
    pull = rng.uniform(0.1, 1, active) @ normals[:active]
    cost = ca.sum1(ca.sqrt(1 + error**2) - 1) + ca.sumsqr(ca.diff(error)) / 2 - ca.dot(pull, error)
    room = np.r_[np.zeros(active), rng.uniform(0.1, 1, inactive)]
    return Model(x, cost, solution + rng.normal(0, 30 if is_far else 1, n), rows=[(-np.inf, rows, room)])


def solve(problem, options):
    derivatives = {"jac": problem.jac, "hess": problem.hess}
    limits = {"bounds": problem.bounds, "constraints": problem.constraints}
    began = time.process_time()
    result = optim_ext.trust_sqp(lambda x: problem.fun(x)[0], problem.model.start, **derivatives, **limits, **options)
    return result, time.process_time() - began


def main():
    kinds = {"heat": heat, "truss": truss, "molecule": molecule, "dependent": dependent}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--problems", nargs="+", default=list(kinds), choices=list(kinds))
    parser.add_argument(
        "--shares", nargs="+", type=float, default=[0, 25, 50, 75], help="per cent of dependent gradients"
    )
    parser.add_argument("--methods", nargs="+", default=["paper", "default"], choices=list(METHODS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--limit", type=float, default=120, help="seconds for one solve")
    arguments = parser.parse_args()
    cases = [(name, {}) for name in arguments.problems if name != "dependent"]
    cases += [("dependent", {"share": share / 100}) for share in arguments.shares if "dependent" in arguments.problems]
    print("      problem     n  rows start  method        status            fun violation  nit nfev seconds")
    for name, more in cases:
        label = f"{name} {more['share']:.0%}" if more else name
        for start in ("close", "far"):
            model = kinds[name](np.random.default_rng(arguments.seed), start == "far", **more)
            problem, rows = Problem(model, exact=True), sum(values.numel() for _, values, _ in model.rows)
            for method in arguments.methods:
                result, seconds = solve(problem, METHODS[method] | {"maxtime": arguments.limit})
                print(
                    f"{label:>13} {problem.n:>5} {rows:>5} {start:>5} {method:>7} {result.status.name:>13}",
                    f"{result.fun:>14.8g} {problem.violation(result.x):>9.0e} {result.nit:>4} {result.nfev:>4}",
                    f"{seconds:>7.2f}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
