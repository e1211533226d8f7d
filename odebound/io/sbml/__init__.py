"""SBML, levels 2 and 3.

`reading.py` turns a file into a `Network`, which says what SBML says. `meanings.py` decides which ids are states and
what all others stand for, `events.py` gives events their order, and `importing.py` builds the `ODE`.
"""
