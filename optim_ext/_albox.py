"""The entry point ``albox``."""
