"""Factorisations, KKT systems and conjugate gradients. Nothing here knows about optimisation problems."""
