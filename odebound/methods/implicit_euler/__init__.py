"""Bounds and relaxations of an ODE through the residuals of an implicit scheme."""
