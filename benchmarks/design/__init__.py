"""Designs, controls in time, and constraints."""
