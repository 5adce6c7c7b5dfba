"""The entry point ``least_squares``."""
