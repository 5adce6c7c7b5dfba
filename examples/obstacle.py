"""An elastic membrane, pinned at its edge, is pressed down on to three hills. Where does it touch?

Its height at each of 22,500 grid points minimises a quadratic energy, and the hills are lower bounds.
Saves obstacle.png.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, minimize

import optim_ext

SIDE, LOAD = 150, 3.0
HILLS = [(0.28, 0.3, 0.42, 0.13), (0.72, 0.42, 0.3, 0.16), (0.42, 0.74, 0.22, 0.1)]  # x, y, height, width

spacing = 1 / (SIDE + 1)
x, y = np.meshgrid(*[spacing * np.arange(1, SIDE + 1)] * 2)
ground = sum(height * np.exp(-((x - a) ** 2 + (y - b) ** 2) / width**2) for a, b, height, width in HILLS) - 0.03

second_difference = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
stiffness = sp.kronsum(second_difference, second_difference, format="csr")
weight = LOAD * spacing**2


def energy(height):
    """The energy of stretching and of the load, with its gradient."""
    force = stiffness @ height
    return height @ (0.5 * force + weight), force + weight


result = minimize(
    energy,
    np.ones(SIDE**2),
    method=optim_ext.reflective_newton,
    jac=True,
    hess=lambda height: stiffness,
    bounds=Bounds(ground.ravel(), np.inf),
)
membrane = result.x.reshape(SIDE, SIDE)
touching = membrane == ground  # an active bound is met exactly
pressure = -result.v[0].reshape(SIDE, SIDE) / spacing**2  # and its multiplier is the force of the contact
print(result.message)
print(f"{result.nit} iterations; the membrane touches the ground at {touching.sum()} of {SIDE**2} points.")

figure = plt.figure(figsize=(11, 4.6), layout="constrained")
view = figure.add_subplot(
    1, 2, 1, projection="3d", title="The membrane, orange where it touches", xlabel="x", ylabel="y"
)
colours = np.where(touching[..., None], [0.95, 0.55, 0.15], [0.55, 0.75, 0.95])
view.plot_surface(x, y, membrane, facecolors=colours, rcount=SIDE, ccount=SIDE, linewidth=0, antialiased=False)
view.view_init(elev=35, azim=-50)
plan = figure.add_subplot(
    1, 2, 2, aspect="equal", title="Contact pressure, and contours of height", xlabel="x", ylabel="y"
)
plan.contour(x, y, membrane, levels=14, colors="0.6", linewidths=0.6)
figure.colorbar(plan.pcolormesh(x, y, np.ma.masked_where(~touching, pressure), cmap="YlOrRd", vmin=0), label="pressure")
figure.savefig("obstacle.png", dpi=110)
