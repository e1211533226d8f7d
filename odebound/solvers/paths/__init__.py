"""The root at the end of Newton's path, as an operation of graphs.

From a guess y0, that path solves g(y) = s g(y0) for s from 1 down to 0. It is what Newton's method follows with ever
shorter steps. The root is undefined if the Jacobian turns singular on the way.
"""
