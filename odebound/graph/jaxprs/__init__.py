"""Functions that are written with JAX. JAX traces one into its own program, a jaxpr, and that is run on nodes.

`tracing.py` makes the jaxpr, and `interpreter.py` runs it. `primitives.py` and `indexing.py` have a rule for each
primitive, and `library.py` for whole functions of JAX that have a better form than their primitives give.
"""
