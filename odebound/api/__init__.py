"""The verbs, and the exports to other tools."""

from odebound.api.bounds import bound, lower_bound, relax
from odebound.api.exports import to_casadi, to_jax
from odebound.api.searches import minimize, verify
from odebound.api.simulations import simulate

__all__ = ["bound", "lower_bound", "minimize", "relax", "simulate", "to_casadi", "to_jax", "verify"]
