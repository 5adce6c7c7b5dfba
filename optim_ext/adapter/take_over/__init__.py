"""Answering the calls that are meant for SciPy, by its conventions."""
