"""Enclosures and relaxations of the solutions of ODEs."""
