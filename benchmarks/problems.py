"""Families of problems. Each takes a size, roughly the number of variables or of data, and a source of random data."""

import casadi as ca
import numpy as np
from model import Model


def oscillator(size, rng):
    """Bring a Van der Pol oscillator to rest without letting it swing back fast: nonlinear equations and bounds."""
    times = max(size // 3, 6)
    x, dt = ca.SX.sym("x", times, 3), 5 / (times - 1)
    position, speed, force = ca.horzsplit(x)
    rates = ca.horzcat(speed, rng.uniform(0.5, 1) * (1 - position**2) * speed - position + force)
    defects = ca.diff(x[:, :2]) - dt / 2 * (rates[1:, :] + rates[:-1, :])
    low, high = np.outer([-np.inf, -0.35, -1], np.ones(times)), np.outer([np.inf, np.inf, 1], np.ones(times))
    low[:2, 0] = high[:2, 0] = rng.uniform(0.8, 1.2), 0
    start = np.clip(0, low, high).ravel()
    return Model(ca.vec(x), dt * ca.sumsqr(x), start, low.ravel(), high.ravel(), [(0, ca.vec(defects), 0)])


def traffic(size, rng):
    """Send traffic across a grid of one-way streets that slow as they fill: linear equations on a mesh."""
    side = max(round((size / 2) ** 0.5), 3)
    south, east = ca.SX.sym("south", side - 1, side), ca.SX.sym("east", side, side - 1)
    flow, edge = ca.veccat(south, east), ca.SX(1, side)
    leaving = ca.diff(ca.vertcat(edge, south, edge), 1, 0) + ca.diff(ca.horzcat(edge.T, east, edge.T), 1, 1)
    # All of it is bound for the last junction, whose balance follows from the others'.
    supply = rng.uniform(0, 2 / side, side**2 - 1)
    free_time, capacity = rng.uniform(0.5, 2, (2, flow.numel()))
    delay = ca.dot(free_time, flow + flow**3 / (3 * capacity**2)) / side**2
    return Model(flow, delay, np.ones(flow.numel()), low=0, rows=[(supply, ca.vec(leaving)[:-1], supply)])


def rally(size, rng):
    """Drive a winding road in the least time, within the tyres' grip: nonlinear inequalities."""
    points = max(size, 5)
    energy, ds = ca.SX.sym("energy", points), 10 / points  # half the square of the speed
    bend = sum(rng.uniform(0.3, 1) * np.sin(k * ds * np.arange(points - 1) + rng.uniform(0, 6)) for k in (1, 2, 3))
    grip = (ca.diff(energy) / ds) ** 2 + (bend * (energy[1:] + energy[:-1])) ** 2
    return Model(energy, ds * ca.sum1((2 * energy) ** -0.5), np.full(points, 0.1), 0.01, 1.0, [(-np.inf, grip, 1)])


def ellipsoid(size, rng):
    """The least ellipsoid around a cloud of points: nine variables, and an inequality for each point."""
    shape, shift = ca.SX.sym("shape", ca.Sparsity.lower(3)), ca.SX.sym("shift", 3)
    cloud = rng.normal(size=(3, 3)) @ rng.normal(size=(3, max(size, 8))) + 1
    reach = ca.sum1((shape @ cloud - ca.repmat(shift, 1, cloud.shape[1])) ** 2).T
    on_diagonal = np.isin(np.arange(9), [0, 3, 5])
    x, volume = ca.vertcat(*shape.nonzeros(), shift), -ca.sum1(ca.log(ca.diag(shape)))
    return Model(x, volume, 1.0 * on_diagonal, np.where(on_diagonal, 1e-4, -np.inf), rows=[(-np.inf, reach, 1)])


def tent(size, rng):
    """The least area of canvas, pegged to the ground all round, that covers some domes."""
    side = max(round(size**0.5), 3)
    inner, h = ca.SX.sym("height", side, side), 1 / (side + 1)
    height = ca.diagcat(ca.SX(1, 1), inner, ca.SX(1, 1))
    area = ca.sqrt(h**2 + ca.diff(height, 1, 0)[:, 1:] ** 2 + ca.diff(height, 1, 1)[1:, :] ** 2)
    east, north = np.meshgrid(*[h * np.arange(1, side + 1)] * 2)
    domes = np.max([0.2 - 5 * ((east - a) ** 2 + (north - b) ** 2) for a, b in rng.uniform(0.3, 0.7, (3, 2))], axis=0)
    return Model(ca.vec(inner), h * ca.sum1(ca.vec(area)), np.full(side**2, 0.3), low=domes.ravel())


def photograph(size, rng):
    """Remove the noise from a picture and keep its edges: smoothed total variation, between black and white."""
    side = max(round(size**0.5), 3)
    picture, wave = ca.SX.sym("picture", side, side), np.sin(np.linspace(0, 9, side))
    noisy = (np.outer(wave, wave) > 0.2) + rng.normal(0, 0.3, (side, side))
    jumps = ca.veccat(ca.diff(picture, 1, 0), ca.diff(picture, 1, 1))
    cost = ca.sumsqr(picture - noisy) + 0.3 * ca.sum1(ca.sqrt(jumps**2 + 1e-4))
    return Model(ca.vec(picture), cost / side**2, np.full(side**2, 0.5), 0, 1)


def photons(size, rng):
    """Sharpen a blurred spectrum from counts of photons: ill-conditioned, with most of its bounds active."""
    brightness, kernel = ca.SX.sym("brightness", size), np.array([1, 4, 8, 10, 8, 4, 1]) / 36
    lines = rng.exponential(100, size) * (np.arange(size) % 7 == 2)
    counts = rng.poisson(1 + np.convolve(lines, kernel))
    shifted = (ca.vertcat(ca.SX(k, 1), brightness, ca.SX(6 - k, 1)) for k in range(7))
    expected = 1 + sum(weight * copy for weight, copy in zip(kernel.tolist(), shifted, strict=True))
    deviance = expected - counts - counts * ca.log(expected / np.maximum(counts, 1))
    return Model(brightness, ca.sum1(deviance) / size, np.ones(size), low=0)


def ringing(size, rng):
    """Fit a damped oscillation on a drifting baseline: six parameters, and a residual for each sample."""
    t, p = np.linspace(0, 4, max(size, 20)), ca.SX.sym("p", 6)

    def signal(p, library):
        return p[0] * library.exp(-p[1] * t) * library.cos(p[2] * t + p[3]) + p[4] + p[5] * t

    data = signal(np.array([3, 0.8, 5, 0.5, 1, -0.3]) * rng.uniform(0.9, 1.1, 6), np) + rng.normal(0, 0.1, t.size)
    return Model(p, signal(p, ca) - data, np.array([1.0, 1, 4.5, 0, 0, 0]), low=np.r_[0, 0, 0, np.full(3, -np.inf)])


def enzyme(size, rng):
    """Fit Hill's law with errors in the doses as well as in the rates: sparse, but for three dense columns."""
    dose = np.geomspace(0.2, 20, max(size, 6))
    p, error = ca.SX.sym("p", 3), ca.SX.sym("error", dose.size)
    rates = 5 / (1 + (2 / (dose * rng.lognormal(0, 0.1, dose.size))) ** 1.7) + rng.normal(0, 0.1, dose.size)
    misfit = p[0] / (1 + ca.exp(p[2] * (p[1] - np.log(dose) - error))) - rates
    return Model(ca.vertcat(p, error), ca.vertcat(misfit, error), np.r_[1, 0, 1, np.zeros(dose.size)])


def survey(size, rng):
    """Place a mesh of landmarks from the distances between neighbours and from rough positions: sparse, with fill."""
    side = max(round((size / 2) ** 0.5), 2)
    truth = np.indices((side, side)).reshape(2, -1).T + rng.uniform(-0.2, 0.2, (side**2, 2))
    number, x = np.arange(side**2).reshape(side, side), ca.SX.sym("x", side**2, 2)
    pairs = [(number[1:], number[:-1]), (number[:, 1:], number[:, :-1]), (number[1:, 1:], number[:-1, :-1])]
    first, second = np.hstack([np.reshape(pair, (2, -1)) for pair in pairs]).tolist()
    measured = np.linalg.norm(truth[first] - truth[second], axis=1) + rng.normal(0, 0.01, len(first))
    rough = truth + rng.normal(0, 0.1, truth.shape)
    misfit = ca.sqrt(ca.sum2((x[first, :] - x[second, :]) ** 2)) - measured
    return Model(ca.vec(x), ca.veccat(misfit / 0.01, (x - rough) / 0.1), rough.ravel(order="F"))


FAMILIES = {
    "constrained": [oscillator, traffic, rally, ellipsoid],
    "bounds": [tent, photograph, photons],
    "fits": [ringing, enzyme, survey],
}
