"""Find the stiffest bridge that a given volume of steel can make, choosing among thousands of possible bars.

Every bar has an area ``a >= 0`` and a force ``q``. The forces must balance the load at each joint, and the energy that
they store, the sum of ``length * q**2 / a``, is least. Nearly all the bars vanish. Saves truss.png.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from matplotlib.collections import LineCollection
from scipy.optimize import Bounds, LinearConstraint, minimize

import optim_ext

WIDTH, HEIGHT, REACH = 24, 10, 4  # the grid of joints, and how far a bar may go along either axis
VOLUME, THINNEST = 100.0, 1e-6

joints = np.array([(x, y) for x in range(WIDTH + 1) for y in range(HEIGHT + 1)])
first, second = np.triu_indices(len(joints), 1)
span = joints[second] - joints[first]
possible = (np.abs(span).max(axis=1) <= REACH) & (np.gcd(*span.T) == 1)  # no bar passes through a joint
first, second, span = first[possible], second[possible], span[possible]
length, bars = np.hypot(*span.T), len(span)

# The bridge rests on a support at each end, and carries a load at each joint of its deck.
on_deck = joints[:, 1] == 0
supported = on_deck & np.isin(joints[:, 0], [0, WIDTH])
load = np.concatenate([np.zeros(len(joints)), -1.0 * on_deck])
free = ~np.concatenate([supported & (joints[:, 0] == 0), supported])  # the support on the right is a roller
identity = sp.eye_array(len(joints), format="csc")
ends = identity[:, second] - identity[:, first]
balance = sp.vstack([ends @ sp.diags_array(part / length) for part in span.T], format="csr")[free]


def energy(x):
    area, force = x.reshape(2, -1)
    stress = force / area
    return length @ (force * stress), np.concatenate([-length * stress**2, 2 * length * stress])


def hessian(x):
    area, force = x.reshape(2, -1)
    stress, weight = force / area, 2 * length / area
    mixed = -weight * stress
    return sp.diags_array([np.concatenate([weight * stress**2, weight]), mixed, mixed], offsets=[0, bars, -bars])


result = minimize(
    energy,
    np.repeat([VOLUME / length.sum(), 0.0], bars),
    method=optim_ext.trust_sqp,
    jac=True,
    hess=hessian,
    bounds=Bounds(np.repeat([THINNEST, -np.inf], bars), np.inf),
    constraints=[
        LinearConstraint(sp.hstack([sp.csr_array(balance.shape), balance]), load[free], load[free]),
        LinearConstraint(sp.csr_array([np.concatenate([length, np.zeros(bars)])]), ub=VOLUME),
    ],
)
if not result.success:
    raise SystemExit(result.message)
area, force = result.x.reshape(2, -1)
kept = area > 1e-3 * area.max()
print(result.message)
print(f"{result.nit} iterations; {kept.sum()} of {bars} bars remain, and store an energy of {result.fun:.6g}.")

figure, axes = plt.subplots(figsize=(11, 5.4), layout="constrained")
segments = np.stack([joints[first], joints[second]], axis=1)
axes.scatter(*joints.T, s=3, color="0.8")
for chosen, colour, label in (kept & (force > 0), "#d1495b", "tension"), (kept & (force < 0), "#00587a", "compression"):
    widths = 7 * np.sqrt(area[chosen] / area.max())
    axes.add_collection(LineCollection(segments[chosen], linewidths=widths, color=colour, capstyle="round"))
    axes.plot([], [], color=colour, lw=4, label=label)
axes.scatter(*(joints[supported] - [0, 0.45]).T, marker="^", s=420, color="0.25")
axes.quiver(*(joints[on_deck & ~supported] - [0, 0.2]).T, 0, -1, color="0.55", width=0.0022, scale=42)
axes.set(aspect="equal", ylim=(-1.2, HEIGHT + 0.4), title=f"The stiffest bridge: {kept.sum()} bars chosen from {bars}")
axes.legend(frameon=False, loc="upper right")
axes.set_axis_off()
figure.savefig("truss.png", dpi=110)
