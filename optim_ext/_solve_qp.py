"""The entry point ``solve_qp``."""
