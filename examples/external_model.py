"""Calibrate a simulator that runs as a separate program, with AskTell.

The simulator here is a short script that reads a damped pendulum's parameters and prints its angles. It stands for
anything that cannot be called as a function: a compiled code, a cluster's queue, an experiment.
"""

import subprocess
import sys

import numpy as np

import optim_ext

SIMULATOR = """
import math, sys
length, friction, angle = map(float, sys.argv[1:])
speed = 0.0
for step in range(1, 2001):
    speed -= 0.001 * (9.81 / length * math.sin(angle) + friction * speed)
    angle += 0.001 * speed
    if step % 100 == 0:
        print(repr(angle))
"""


def simulate(points):
    """Starts a job for each point, and then collects them all."""
    commands = [[sys.executable, "-S", "-c", SIMULATOR, *map(repr, point)] for point in np.asarray(points).tolist()]
    jobs = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands]
    return np.array([job.communicate()[0].split() for job in jobs], dtype=float)


truth = [1.3, 0.4, 0.9]
observed = simulate([truth])[0] + 0.005 * np.random.default_rng(0).normal(size=20)

# With noisy data there is no use in paying for the last digits.
with optim_ext.AskTell([1.0, 0.1, 0.7], bounds=[(0.1, 5), (0, 2), (0, 3)], options={"tol": 1e-4}) as run:
    while not run.done:
        points = run.ask()  # one trial point, or all the points of a finite difference
        residuals = simulate(points) - observed
        print(f"{len(points)} job(s) near {points[0].round(4)}: rms error {np.sqrt(np.mean(residuals[0] ** 2)):.5f}")
        run.tell(residuals)

assert run.result.success, run.result.message
print(f"length, friction, first angle: {run.result.x.round(3)} (truly {truth}), from {run.result.nfev} runs")
