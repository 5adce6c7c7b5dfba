"""``trust_sqp``: the SQP method of Boggs, Kearsley and Tolle. ``docs/trust-sqp.md`` describes it."""

from optim_ext.sqp.plan import MERITS, QP_SOLVERS, solve

__all__ = ["MERITS", "QP_SOLVERS", "solve"]
