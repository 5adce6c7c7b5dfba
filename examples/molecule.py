"""Rebuilds a molecule from noisy distances between atoms that are near each other, as NMR measures them.

The molecule is a made-up chain of 240 atoms, folded into a bundle of four helices. Saves molecule.png.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.linalg import orthogonal_procrustes
from scipy.optimize import minimize
from scipy.sparse.csgraph import shortest_path
from scipy.spatial import KDTree

import optim_ext

ATOMS, REACH, NOISE = 240, 7.0, 0.01  # lengths are in angstroms
rng = np.random.default_rng(0)

along = np.linspace(0, 0.98, ATOMS)
turn, coil = 2 * np.pi * along, 2 * np.pi * 28 * along
around = turn + 0.25 * np.sin(4 * turn)  # the chain moves round the bundle at its ends, and up or down between them
true = np.c_[6 * np.cos(around) + 2.3 * np.cos(coil), 6 * np.sin(around) + 2.3 * np.sin(coil), 13 * np.cos(2 * turn)]
true -= true.mean(axis=0)

pairs = KDTree(true).query_pairs(REACH, output_type="ndarray")
identity = sp.eye_array(ATOMS, format="csr")
differences = identity[pairs[:, 0]] - identity[pairs[:, 1]]  # takes positions to the vector between each pair
measured = np.linalg.norm(differences @ true, axis=1) + NOISE * rng.normal(size=len(pairs))


def stress(coordinates):
    """Half the sum of squared errors in the distances, with its gradient."""
    between = differences @ coordinates.reshape(ATOMS, 3)
    lengths = np.linalg.norm(between, axis=1)
    errors = lengths - measured
    return 0.5 * errors @ errors, (differences.T @ (between * (errors / lengths)[:, None])).ravel()


def aligned(positions):
    """Distances fix a shape only up to a shift, a rotation and a reflection."""
    centred = positions - positions.mean(axis=0)
    return centred @ orthogonal_procrustes(centred, true)[0]


# The stress has many local minima, so start from a rough shape: classical scaling of the shortest paths.
paths = shortest_path(sp.csr_matrix((measured, pairs.T), shape=(ATOMS, ATOMS)), directed=False)
centring = np.eye(ATOMS) - 1 / ATOMS
spreads, axes = np.linalg.eigh(-0.5 * centring @ paths**2 @ centring)
start = axes[:, -3:] * np.sqrt(spreads[-3:])

result = minimize(stress, start.ravel(), method=optim_ext.reflective_newton, jac=True)
print(result.message)
print(f"{len(pairs)} distances, {result.nit} iterations, {result.nfev} calls.")

figure = plt.figure(figsize=(11, 5), layout="constrained")
for place, (name, positions) in enumerate({"Start": start, "Result": result.x.reshape(ATOMS, 3)}.items(), start=1):
    shape = aligned(positions)
    error = np.sqrt(((shape - true) ** 2).sum(axis=1).mean())
    print(f"{name}: an atom is {error:.2f} angstroms from its true place, in the root mean square.")
    view = figure.add_subplot(1, 2, place, projection="3d", title=f"{name}: error {error:.2f} Å (true chain in grey)")
    view.plot(*true.T, color="0.75", linewidth=4)
    view.plot(*shape.T, color="0.2", linewidth=0.8)
    view.scatter(*shape.T, c=along, cmap="turbo", s=14, depthshade=False)
    view.set(xlim=(-12, 12), ylim=(-12, 12), zlim=(-16, 16))
    view.set_box_aspect((24, 24, 32), zoom=1.2)
    view.set_axis_off()
    view.view_init(elev=15, azim=-25)
figure.savefig("molecule.png", dpi=110)
