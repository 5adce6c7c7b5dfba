"""The ``reflective_newton`` method."""
