"""The entry point ``check_derivatives``."""
