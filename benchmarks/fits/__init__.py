"""Piecewise constant fits to data."""
