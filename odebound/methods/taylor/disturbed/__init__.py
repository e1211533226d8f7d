"""Taylor models of an ODE whose signals vary freely in time: disturbances, and controls with many stages.

The polynomials follow the solution with each signal at the centre of its range. The difference that the signals make is
kept as a zonotope, which the linearised flow maps without wrapping.
"""
