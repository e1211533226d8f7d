"""Taylor models through jumps whose times depend on the states or on the ranges.

A box is followed as a few *pieces*. Each is one sequence of jumps, as a Taylor model on the whole box, and holds the
solutions of the points that have this sequence. Every point has a piece. The native integrator carries a piece over a
*leg*, on which its equations are smooth. A piece is *level* if all its points are at one time; otherwise the time is
one more state.
"""
