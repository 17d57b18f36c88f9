"""Failing models, mixed features, foreign files, and the checks."""
