"""Schittkowski's method for data fitting, in four norms and under constraints."""

from optim_ext.fitting.solver import solve as solve
