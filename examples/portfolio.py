"""The best return that 40 made-up assets can give at each level of risk, with limits on each asset and sector.

Each solve starts from the one before, and the multiplier of the limit on risk is the slope of the frontier.
Then it rebalances under a limit on turnover, which is written with abs() as it stands.
Saves portfolio.png.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize

import optim_ext

SECTORS = ["Utilities", "Health", "Industry", "Energy", "Technology"]
ASSETS, MOST_IN_ASSET, MOST_IN_SECTOR = 40, 0.10, 0.35

rng = np.random.default_rng(1)
sector = np.arange(ASSETS) % len(SECTORS)
members = np.eye(len(SECTORS))[:, sector]
beta = 0.45 + 0.22 * sector + rng.normal(0, 0.15, ASSETS)  # how strongly each asset follows the market
covariance = (
    0.15**2 * np.outer(beta, beta) + 0.08**2 * members.T @ members + np.diag(rng.uniform(0.1, 0.2, ASSETS) ** 2)
)
returns = 0.02 + 0.055 * beta + rng.normal(0, 0.012, ASSETS)


def risk(weights):
    return np.sqrt(weights @ covariance @ weights)


def best_portfolio(most_risk, start, *other_limits):
    return minimize(
        lambda weights: -returns @ weights,
        start,
        method=optim_ext.trust_sqp,
        jac=lambda weights: -returns,
        bounds=Bounds(0, MOST_IN_ASSET),
        constraints=[
            NonlinearConstraint(risk, -np.inf, most_risk, jac=lambda weights: covariance @ weights / risk(weights)),
            LinearConstraint(np.ones(ASSETS), 1, 1),
            LinearConstraint(members, ub=MOST_IN_SECTOR),
            *other_limits,
        ],
    )


risks, frontier, weights = np.linspace(0.11, 0.19, 17), [], np.full(ASSETS, 1 / ASSETS)
print("  risk  return  slope  assets held")
for most_risk in risks:
    result = best_portfolio(most_risk, weights)
    if not result.success:
        raise SystemExit(result.message)
    weights = result.x
    frontier.append(weights)
    print(f"{risk(weights):6.1%} {-result.fun:7.2%} {result.v[0][0]:6.2f} {np.sum(weights > 1e-6):12}")

print(f"\nAnd with a risk of 5%? {best_portfolio(0.05, weights).message}")

held = np.full(ASSETS, 1 / ASSETS)
turnover = {"type": "ineq", "fun": lambda w: 0.3 - abs(w - held).sum(), "jac": lambda w: -np.sign(w - held)}
rebalanced = best_portfolio(risk(held), held, turnover)
if not rebalanced.success:
    raise SystemExit(rebalanced.message)
traded = np.sum(abs(rebalanced.x - held) > 1e-4)
print(f"\nFrom equal weights, trading 30% in {traded} assets raises the return from {returns @ held:.2%}", end=" ")
print(f"to {-rebalanced.fun:.2%}.\n{rebalanced.message}")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
for name, chosen in zip(SECTORS, members > 0, strict=True):
    left.scatter(100 * np.sqrt(covariance.diagonal()[chosen]), 100 * returns[chosen], s=22, label=name)
left.plot(100 * risks, 100 * (frontier @ returns), "k.-", label="Best portfolios")
left.set(title="The assets and the frontier", xlabel="risk, %", ylabel="expected return, %", ylim=(2, 12.5))
left.legend(frameon=False, loc="upper left", ncols=3, fontsize="small")
right.stackplot(100 * risks, 100 * members @ np.transpose(frontier), alpha=0.85)
right.set(title="What the best portfolios hold", xlabel="risk, %", ylabel="share, %")
right.margins(0)
figure.savefig("portfolio.png", dpi=110)
