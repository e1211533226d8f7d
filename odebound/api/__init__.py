"""The verbs, and the exports to other tools."""

from odebound.api.exports import to_casadi, to_jax
from odebound.api.verbs import bound, lower_bound, minimize, relax, verify

__all__ = ["bound", "lower_bound", "minimize", "relax", "to_casadi", "to_jax", "verify"]
