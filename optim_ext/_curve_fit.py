"""The entry point ``curve_fit``."""
