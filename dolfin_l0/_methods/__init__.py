"""Layer 2: starts, the DC iteration, the exact finish and bounds."""
