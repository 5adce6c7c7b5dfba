"""Design a stable recursive low-pass filter whose worst error in magnitude is least.

The error of a minimax design ripples evenly, where that of least squares peaks at the edges of the bands.
Saves minimax_filter.png.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import LinearConstraint, minimize

import optim_ext

PASS_EDGE, STOP_EDGE = 0.3, 0.38  # as shares of the Nyquist frequency
SECTIONS = 3
POLE_RADIUS = 0.93

frequency = np.concatenate([np.linspace(0, PASS_EDGE, 120), np.linspace(STOP_EDGE, 1, 240)])
wanted = (frequency <= PASS_EDGE).astype(float)


def amplitude(x, frequency):
    """A gain times second-order sections (1 + b/z + 1/z^2) / (1 + a1/z + a2/z^2), whose zeros are on the circle."""
    b, a1, a2 = x[1:].reshape(3, SECTIONS, 1)
    delay = np.exp(-1j * np.pi * frequency)
    return x[0] * np.prod((b + 2 * delay.real) / np.abs(1 + a1 * delay + a2 * delay**2), axis=0)


# A section's poles lie within the radius r just when a2 <= r^2 and |a1| <= r + a2 / r.
one, none, r = np.eye(SECTIONS), np.zeros((SECTIONS, 1 + SECTIONS)), POLE_RADIUS
rows = np.block([[none, 0 * one, one / r], [none, one, -one / r], [none, -one, -one / r]])
stable = LinearConstraint(rows, -np.inf, r)

x = np.concatenate([[0.02], np.linspace(-0.7, 1.2, SECTIONS), np.full(SECTIONS, -1.0), np.linspace(0.8, 0.3, SECTIONS)])
figure, (whole, errors) = plt.subplots(2, 1, sharex=True, figsize=(7, 6))
fine = np.linspace(0, 1, 1000)
for norm, label in (("l2", "least squares"), ("linf", "minimax")):  # the first design is the start of the second
    result = minimize(
        lambda x: amplitude(x, frequency) - wanted,
        x,
        method=optim_ext.dfnlp,
        constraints=stable,
        options={"norm": norm},
    )
    assert result.success, result.message
    x = result.x
    print(f"{label:14} worst error {np.abs(result.residuals).max():.5f} after {result.nit} iterations")
    whole.plot(fine, 20 * np.log10(np.abs(amplitude(x, fine)) + 1e-9), label=label)
    errors.plot(np.insert(frequency, 120, np.nan), np.insert(result.residuals, 120, np.nan))
whole.set(ylabel="gain (dB)", ylim=(-80, 5))
whole.legend()
errors.set(xlabel="frequency / Nyquist", ylabel="error")
figure.savefig("minimax_filter.png", dpi=120)
