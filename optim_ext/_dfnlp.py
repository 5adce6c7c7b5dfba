"""The entry point ``dfnlp``."""
