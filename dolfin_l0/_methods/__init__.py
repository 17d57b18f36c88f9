"""Layer 3: the methods. The published one, the default, and the default for arrays."""
