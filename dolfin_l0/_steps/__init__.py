"""Layer 4: what methods are made of. The smooth subproblem, rounding, and the run's record."""
