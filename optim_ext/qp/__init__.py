"""Solvers for the quadratic programs that the methods pose: primal-dual, O3D, and an active-set shortcut."""
