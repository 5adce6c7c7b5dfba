"""The arguments and results of SciPy's fitting functions."""
