"""The Potts model with a budget: the best piecewise constant fit to weighted data."""
