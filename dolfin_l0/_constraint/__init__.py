"""Layer 4: the constraint. Differences, largest-K selection and flat regions."""
