"""Many starts: where they are, and what their runs found."""
