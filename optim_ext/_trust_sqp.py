"""The ``trust_sqp`` method."""
