"""Layer 1: what users call, and the results, files and pictures they get."""
