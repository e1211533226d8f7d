"""Enclosures and relaxations of the roots of equation systems."""
