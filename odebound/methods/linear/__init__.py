"""Linear and nearly linear systems, by their support functions. `docs/linear.md` gives the argument."""
