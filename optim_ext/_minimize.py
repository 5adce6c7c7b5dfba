"""The entry point ``minimize``."""
