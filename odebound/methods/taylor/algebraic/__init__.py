"""The validated integrator for DAEs of index one, whose jumps are at known times.

The unknowns are expanded beside the states, and their error follows from the equations' defect in every step. So they
never drift from their branch, and no graph holds an inverse of the Jacobian.
"""
