"""Piecewise constant fits to arrays, which need no mesh."""
