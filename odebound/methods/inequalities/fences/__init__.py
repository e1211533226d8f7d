"""Differential inequalities whose solutions are verified, and so rigorous.

A fence (Hubbard and West, 1991) is a curve that no solution can cross, since the rate beside it points inward.
"""
