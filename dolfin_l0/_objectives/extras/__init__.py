"""Unknowns beside u's sharp part that take none of the budget: a background, and parameters."""
