"""Solvers for the quadratic programs that the methods pose: primal-dual, O3D, and a shortcut for a known active set."""
