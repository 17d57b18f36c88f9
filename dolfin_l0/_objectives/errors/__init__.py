"""The errors of measurements: how users state them, and what is left of them in a fit."""
