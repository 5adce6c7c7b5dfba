"""The small path, which ``trust_sqp`` and ``reflective_newton`` share: dense SQP steps and a line search."""

from optim_ext.dense.loop import solve as solve
