"""Rigorous lower bounds of a cost, from the Taylor models of what it reads."""
