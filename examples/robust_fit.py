"""Fit a curve that must keep rising to data with outliers, by least squares and in the L1 norm.

Saves robust_fit.png.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import NonlinearConstraint

import optim_ext


def response(dose, p):
    """A saturating response on a drifting baseline."""
    top, midpoint, steepness, drift = p
    return top / (1 + np.exp(-steepness * (dose - midpoint))) + drift * dose


rng = np.random.default_rng(7)
dose = np.linspace(0, 10, 60)
truth = [4.0, 4.0, 1.5, 0.0]
measured = response(dose, truth) + 0.12 * rng.normal(size=dose.size)
measured[[8, 33, 47, 52, 55, 58]] += [2.0, -2.5, -3.0, -2.2, -3.4, -2.8]  # failed samples

# What is known beforehand: the response never falls as the dose rises.
grid = np.linspace(0, 10, 21)
rising = NonlinearConstraint(lambda p: np.diff(response(grid, p)), 0, np.inf)

fits = {
    "least squares": {},
    "least squares, rising": {"constraints": rising},
    "L1, rising": {"constraints": rising, "norm": "l1"},
}
fine = np.linspace(0, 10, 300)
plt.plot(dose, measured, "k.", label="data")
plt.plot(fine, response(fine, truth), color="0.8", linewidth=6, zorder=0, label="truth")
for label, choices in fits.items():
    fit = optim_ext.least_squares(lambda p: response(dose, p) - measured, [3.0, 5.0, 1.0, 0.0], **choices)
    assert fit.success, fit.message
    print(f"{label:22} parameters {fit.x.round(2)}")
    plt.plot(fine, response(fine, fit.x), label=label)
print(f"{'truth':22} parameters {np.array(truth)}")
plt.xlabel("dose")
plt.ylabel("response")
plt.legend(loc="upper left")
plt.savefig("robust_fit.png", dpi=120)
