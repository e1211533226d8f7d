"""Local optima of control problems, by Radau collocation and IPOPT (Biegler, Nonlinear Programming, chapter 10).

The states at three points of each element of a grid are unknowns beside the controls. The program is large and sparse,
so a step costs in proportion to the stages, and stiff, unstable and algebraic equations need nothing special.
"""
