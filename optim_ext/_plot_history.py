"""The entry point ``plot_history``."""
