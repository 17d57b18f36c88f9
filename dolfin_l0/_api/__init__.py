"""Layer 1: what users call, with its argument checks and results."""
