"""Layer 6: the constraint. Differences, largest-K selection and flat regions."""
