"""Inverse problems with simulated data."""
