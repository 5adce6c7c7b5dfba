"""Everyday small problems, solved by changing one word of a SciPy call that sets no option.

Prints how often each side is right, and our calls and processor time over SciPy's where both are.
"""

import argparse
import time
import warnings

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

import optim_ext


def classifier(rng):
    design = rng.normal(size=(200, rng.integers(3, 15)))
    labels = np.sign(design @ rng.normal(size=design.shape[1]) + 2 * rng.normal(size=200))
    signed = design * labels[:, None]
    return {
        "fun": lambda w: np.logaddexp(0, -signed @ w).sum(),
        "jac": lambda w: -expit(-signed @ w) @ signed,
        "x0": np.zeros(design.shape[1]),
    }


def counts(rng):
    """A Poisson regression whose coefficients may not be negative, on features of unlike size."""
    design = rng.uniform(size=(150, n := rng.integers(3, 10))) * 10 ** rng.uniform(-1, 1, n)
    seen = rng.poisson(np.exp(design @ (rng.uniform(-0.3, 1, n) / design.max(axis=0))))
    return {
        "fun": lambda w: np.sum(np.exp(design @ w) - seen * (design @ w)),
        "jac": lambda w: (np.exp(design @ w) - seen) @ design,
        "x0": np.zeros(n),
        "bounds": [(0, None)] * n,
    }


def allocation(rng):
    n = rng.integers(5, 30)
    loadings, gains = rng.normal(size=(n, 3)), rng.uniform(0, 2, n)
    risk = loadings @ loadings.T + np.diag(rng.uniform(1, 4, n))
    return {
        "fun": lambda w: w @ risk @ w - gains @ w,
        "jac": lambda w: 2 * risk @ w - gains,
        "x0": np.full(n, 1 / n),
        "bounds": [(0, 1)] * n,
        "constraints": [{"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like}],
    }


def depot(rng):
    """The site with the least haulage that is within reach of three stations."""
    towns, stations = rng.uniform(0, 100, (12, 2)), rng.uniform(10, 30, (3, 2))
    reaches = [
        {"type": "ineq", "fun": lambda x, s=s: 25**2 - (x - s) @ (x - s), "jac": lambda x, s=s: 2 * (s - x)}
        for s in stations
    ]
    return {
        "fun": lambda x: np.sqrt(1 + ((x - towns) ** 2).sum(axis=1)).sum(),
        "jac": lambda x: 1 / np.sqrt(1 + ((x - towns) ** 2).sum(axis=1)) @ (x - towns),
        "x0": towns.mean(axis=0),
        "constraints": reaches,
    }


FAMILIES = (classifier, counts, allocation, depot)


def solve(problem, method, has_gradients, repeats):
    """The value if the run succeeded, the calls of the objective and its gradient, and the least time."""
    problem = dict(problem)
    if not has_gradients:
        del problem["jac"]
        problem["constraints"] = [{**row, "jac": None} for row in problem.get("constraints", [])]
    seconds = np.inf
    for _ in range(repeats):
        start = time.process_time()
        result = minimize(**problem, method=method)
        seconds = min(seconds, time.process_time() - start)
    return result.fun if result.success else np.inf, result.nfev + has_gradients * result.njev, seconds


def compare(family, has_gradients, seeds, repeats):
    rows = []
    for seed in range(seeds):
        problem = family(np.random.default_rng(seed))
        pair = (optim_ext.trust_sqp, "SLSQP") if "constraints" in problem else (optim_ext.reflective_newton, "L-BFGS-B")
        rows.append([solve(problem, method, has_gradients, repeats) for method in pair])
    values, calls, seconds = np.transpose(rows, (2, 1, 0))
    best = values.min(axis=0)
    is_right = values <= best + 1e-4 * np.maximum(np.abs(best), 1)
    ratios = [np.median((cost[0] / cost[1])[is_right.all(axis=0)]) for cost in (calls, seconds)]
    print(f"{family.__name__:12}{'gradients' if has_gradients else 'values':11}", end="")
    print(
        f"{is_right[0].sum():6}{is_right[1].sum():7}{ratios[0]:7.2f}{ratios[1]:7.2f}{1e3 * np.median(seconds[0]):8.1f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(f"{'family':12}{'given':11}{'right':>6}{'SciPy':>7}{'calls':>7}{'time':>7}{'our ms':>8}")
    for family in FAMILIES:
        for has_gradients in (False, True):
            compare(family, has_gradients, arguments.seeds, arguments.repeats)
