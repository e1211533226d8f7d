"""Validated steps that follow the slow time scale of a stiff model.

`series` finds a step's polynomials implicitly. `errors` bounds their distance from the solution, in the coordinates of
`modes`, by the linear system of `comparison`. `march` chooses the steps, and `flow` reads the outputs from them.
"""
