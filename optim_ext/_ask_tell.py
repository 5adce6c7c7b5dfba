"""The entry point ``ask_tell``."""
