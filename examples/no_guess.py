"""Fit two spectral lines on a sloping background with no starting guess, and read the result.

Saves no_guess.png.
"""

import numpy as np

import optim_ext


def spectrum(wavelength, height_1, centre_1, width_1, height_2, centre_2, width_2, background, slope):
    first = height_1 * np.exp(-0.5 * ((wavelength - centre_1) / width_1) ** 2)
    second = height_2 * np.exp(-0.5 * ((wavelength - centre_2) / width_2) ** 2)
    return first + second + background + slope * (wavelength - 589)


wavelength = np.linspace(588, 590.5, 120)  # nm: a fit that starts from ones sees no line at all
expected = spectrum(wavelength, 400, 589.0, 0.12, 200, 589.6, 0.15, 90, -12)
counts = np.random.default_rng(3).poisson(expected).astype(float)
counts[31] = 65535  # a cosmic ray
counts = np.ma.masked_greater(counts, 60000)

report = optim_ext.fit_report(spectrum, wavelength, counts, sigma=np.sqrt(counts), absolute_sigma=True)
print(report)
report.plot().savefig("no_guess.png", dpi=120)
