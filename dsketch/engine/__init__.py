"""Internal: the one reduction, and what every family needs around it."""
