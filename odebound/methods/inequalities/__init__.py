"""Differential inequalities: the bounds of Harrison, and the relaxations of Scott and Barton and of Song and Khan."""
