"""Bounded-error estimation: all values for which a model passes through the error bars of its data."""
