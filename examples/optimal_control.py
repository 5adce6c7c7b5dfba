"""Swing a pendulum on a cart from hanging to upright, with the least effort, on a short track and with a weak motor.

The states and the control at each of 4,001 times are the variables, and the trapezoidal rule ties each time to the
next: 20,005 variables and 16,000 sparse nonlinear equations. Saves optimal_control.png if matplotlib is installed.
"""

import importlib.util
import time

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, NonlinearConstraint, minimize

import optim_ext

STEPS, DURATION = 4000, 3.0
GRAVITY, LENGTH = 9.81, 0.5
TRACK, MOTOR = 0.35, 6.0  # the limits on the cart's position and on its acceleration, which is the control

t, dt = np.linspace(0, DURATION, STEPS + 1, retstep=True)
one, diagonal = sp.eye_array(t.size), sp.diags_array
# The variables are five histories, end to end: position, angle, speed, spin and control.
change = sp.kron(sp.eye_array(4, 5), diagonal([-1.0, 1.0], offsets=[0, 1], shape=(STEPS, t.size)), format="csr")
trapezoid = sp.kron(sp.eye_array(4), diagonal([dt / 2] * 2, offsets=[0, 1], shape=(STEPS, t.size)), format="csr")
effort = np.concatenate([np.zeros(4 * t.size), [dt / 2], np.full(STEPS - 1, dt), [dt / 2]])


def defects(x):
    """How far each step is from obeying the equations of motion."""
    _, angle, speed, spin, control = x.reshape(5, -1)
    turning = -(GRAVITY * np.sin(angle) + control * np.cos(angle)) / LENGTH
    return change @ x - trapezoid @ np.concatenate([speed, spin, control, turning])


def jacobian(x):
    _, angle, _, _, control = x.reshape(5, -1)
    by_angle = diagonal((control * np.sin(angle) - GRAVITY * np.cos(angle)) / LENGTH)
    rates = [
        [0 * one, None, one, None, None],
        [None, None, None, one, None],
        [None, None, None, None, one],
        [None, by_angle, None, None, diagonal(-np.cos(angle) / LENGTH)],
    ]
    return change - trapezoid @ sp.block_array(rates, format="csr")


def hessian(x, multipliers):
    """The second derivatives of ``multipliers @ defects(x)``. Only the pendulum's turning has any."""
    _, angle, _, _, control = x.reshape(5, -1)
    weight = -(multipliers @ trapezoid)[-t.size :] / LENGTH
    angles, controls = t.size + np.arange(t.size), 4 * t.size + np.arange(t.size)
    mixed = weight * np.sin(angle)
    values = np.concatenate([weight * (GRAVITY * np.sin(angle) + control * np.cos(angle)), mixed, mixed])
    return sp.csr_array((values, (np.r_[angles, angles, controls], np.r_[angles, controls, angles])), (x.size, x.size))


high = np.outer([TRACK, np.inf, np.inf, np.inf, MOTOR], np.ones(t.size))
low = -high
low[:4, 0] = high[:4, 0] = 0, 0, 0, 0  # from hanging at rest
low[:4, -1] = high[:4, -1] = 0, np.pi, 0, 0  # to upright at rest
guess = np.zeros((5, t.size))
guess[1] = np.pi * t / DURATION

started = time.perf_counter()
result = minimize(
    lambda x: effort @ x**2,
    guess.ravel(),
    method=optim_ext.trust_sqp,
    jac=lambda x: 2 * effort * x,
    hess=lambda x: diagonal(2 * effort),
    bounds=Bounds(low.ravel(), high.ravel()),
    constraints=NonlinearConstraint(defects, 0, 0, jac=jacobian, hess=hessian),
)
print(
    f"{result.x.size} variables, {4 * STEPS} equations: {result.nit} iterations, {time.perf_counter() - started:.1f} s"
)
print(f"Effort {result.fun:.4f}, largest violation {result.constr_violation:.0e}")
print(f"Linear solver: {result.linear_solver}")
if not result.success:
    raise SystemExit(result.message)
print(result.message)

if importlib.util.find_spec("matplotlib"):
    import matplotlib.pyplot as plt

    position, angle, _, _, control = result.x.reshape(5, -1)
    tip_x, tip_y = position + LENGTH * np.sin(angle), -LENGTH * np.cos(angle)
    figure, axes = plt.subplot_mosaic("AB;AC", figsize=(11, 4.6), layout="constrained")
    for k in range(0, t.size, STEPS // 100):
        colour = plt.cm.viridis(k / STEPS)
        axes["A"].plot([position[k], tip_x[k]], [0, tip_y[k]], "-o", color=colour, lw=0.8, ms=5, markevery=[1])
    axes["A"].plot([-TRACK, TRACK], [0, 0], "k|-", lw=2, ms=12, mew=2)
    axes["A"].set(aspect="equal", title="The pendulum, from first (dark) to last (light)", xlabel="m", ylabel="m")
    for panel, history, limit in (axes["B"], position, TRACK), (axes["C"], control, MOTOR):
        panel.plot(t, history)
        panel.hlines([-limit, limit], 0, DURATION, colors="0.5", linestyles="--", linewidths=0.8)
    axes["B"].set(title="The cart and its limits", ylabel="position, m")
    axes["C"].set(xlabel="time, s", ylabel="acceleration, m/s²")
    figure.savefig("optimal_control.png", dpi=110)
