"""Bounds, convex relaxations and certified global optima for dynamic systems."""

from odebound import aliases as aliases
from odebound.api import bound, lower_bound, minimize, relax, simulate, to_casadi, to_jax, verify
from odebound.arithmetic.interval import Interval
from odebound.arithmetic.mccormick import McCormick
from odebound.errors import CaseError, DomainError, InputError, TracingError, UnsupportedError
from odebound.io.case import load
from odebound.io.petab.importing import from_petab
from odebound.io.sbml.importing import from_sbml
from odebound.methods.consistent_set import ConsistentSet
from odebound.methods.implicit_euler.method import ImplicitEuler
from odebound.methods.inequalities.fences.tube import Fenced
from odebound.methods.inequalities.harrison import Harrison
from odebound.methods.inequalities.scott_barton import ScottBarton
from odebound.methods.inequalities.song_khan import SongKhan
from odebound.methods.linear.method import Linear
from odebound.methods.lower_bounds.chui_khan import Affine, AffineSampling, Convex, IntervalBound, Sampling, Subtangent
from odebound.methods.ranges.lp_form import LPForm
from odebound.methods.roots.cao_khan import CaoKhan
from odebound.methods.roots.function import ImplicitFunction
from odebound.methods.roots.residuals import Subtangents
from odebound.methods.sampling import sample
from odebound.methods.semi_infinite.method import Paving
from odebound.methods.taylor.method import TaylorModel
from odebound.methods.taylor.stagewise.method import Polytopes
from odebound.methods.value_functions.method import ValueFunction
from odebound.models.adapters import from_odeint, from_scipy
from odebound.models.data import Data
from odebound.models.diffrax_terms import from_diffrax
from odebound.models.events import Event
from odebound.models.function import Function
from odebound.models.implicit import Implicit
from odebound.models.ode import ODE
from odebound.models.problem import Problem
from odebound.models.quantities import Control, Disturbance, Range, Uncertain
from odebound.models.symbolic import from_casadi, from_sympy
from odebound.results.storage import load_result
from odebound.search.confidence.method import ConfidenceSet

__version__ = "0.1.0"
__all__ = [
    "ODE",
    "Affine",
    "AffineSampling",
    "CaoKhan",
    "CaseError",
    "ConfidenceSet",
    "ConsistentSet",
    "Control",
    "Convex",
    "Data",
    "Disturbance",
    "DomainError",
    "Event",
    "Fenced",
    "Function",
    "Harrison",
    "Implicit",
    "ImplicitEuler",
    "ImplicitFunction",
    "InputError",
    "Interval",
    "IntervalBound",
    "LPForm",
    "Linear",
    "McCormick",
    "Paving",
    "Polytopes",
    "Problem",
    "Range",
    "Sampling",
    "ScottBarton",
    "SongKhan",
    "Subtangent",
    "Subtangents",
    "TaylorModel",
    "TracingError",
    "Uncertain",
    "UnsupportedError",
    "ValueFunction",
    "bound",
    "from_casadi",
    "from_diffrax",
    "from_odeint",
    "from_petab",
    "from_sbml",
    "from_scipy",
    "from_sympy",
    "load",
    "load_result",
    "lower_bound",
    "minimize",
    "relax",
    "sample",
    "simulate",
    "to_casadi",
    "to_jax",
    "verify",
]
