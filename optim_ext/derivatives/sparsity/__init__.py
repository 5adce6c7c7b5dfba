"""Sparse derivatives from few evaluations: finding patterns, colouring them, and differencing by colours."""
