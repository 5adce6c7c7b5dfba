"""SciPy's objects into one ``Problem``, and a solver's outcome into an ``OptimizeResult``."""
