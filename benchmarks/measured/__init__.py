"""Measured data: tanks, discs and a resistivity profile."""
