"""Objectives with state equations, reduced to the control by the adjoint method."""
