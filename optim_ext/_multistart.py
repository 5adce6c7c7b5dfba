"""The entry point ``multistart``."""
