"""Bounds, convex relaxations and certified global optima for dynamic systems."""

from odebound.api import bound, lower_bound, minimize, relax, verify
from odebound.arithmetic.interval import Interval
from odebound.arithmetic.mccormick import McCormick
from odebound.errors import CaseError, DomainError, InputError, TracingError, UnsupportedError
from odebound.io.case import load
from odebound.methods.dynamic.consistent_set import ConsistentSet
from odebound.methods.objective.chui_khan import Affine, AffineSampling, Convex, IntervalBound, Sampling, Subtangent
from odebound.methods.ode.harrison import Harrison
from odebound.methods.ode.scott_barton import ScottBarton
from odebound.methods.ode.taylor_model import TaylorModel
from odebound.methods.ranges.natural import Natural
from odebound.methods.sampling import sample
from odebound.models.data import Data
from odebound.models.function import Function
from odebound.models.implicit import Implicit
from odebound.models.ode import ODE
from odebound.models.problem import Problem
from odebound.models.quantities import Control, Disturbance, Uncertain

__version__ = "0.1.0"
__all__ = [
    "ODE",
    "Affine",
    "AffineSampling",
    "CaseError",
    "ConsistentSet",
    "Control",
    "Convex",
    "Data",
    "Disturbance",
    "DomainError",
    "Function",
    "Harrison",
    "Implicit",
    "InputError",
    "Interval",
    "IntervalBound",
    "McCormick",
    "Natural",
    "Problem",
    "Sampling",
    "ScottBarton",
    "Subtangent",
    "TaylorModel",
    "TracingError",
    "Uncertain",
    "UnsupportedError",
    "bound",
    "load",
    "lower_bound",
    "minimize",
    "relax",
    "sample",
    "verify",
]
