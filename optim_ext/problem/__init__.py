"""What every method shares: evaluation, missing derivatives, the optimality test, status and progress."""
