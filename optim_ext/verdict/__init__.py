"""Is this the answer, and is the run still getting anywhere: the certificates, the rule of progress, the monitor."""
