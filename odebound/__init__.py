"""Bounds, convex relaxations and certified global optima for dynamic systems."""

from odebound.arithmetic.interval import Interval
from odebound.arithmetic.mccormick import McCormick

__all__ = ["Interval", "McCormick"]
