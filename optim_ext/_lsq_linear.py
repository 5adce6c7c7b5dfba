"""The entry point ``lsq_linear``."""
