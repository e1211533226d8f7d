"""Tubes under controls with many stages, one stage after the other.

A polynomial in all stages is of no use once they are many and their range is wide. Instead, the states at the start of
each stage are kept in a polytope. Each facet of the next one is the bound of a small global problem, over that polytope
and the controls of one stage. The work grows with the stages only in proportion, but fast with the states.
"""
