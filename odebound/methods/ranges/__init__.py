"""Enclosures and relaxations of plain functions."""
