"""The methods for problems without time, in order of preference."""

from odebound.methods.method import Method
from odebound.methods.ranges.centred import MeanValue, SecondOrder
from odebound.methods.ranges.lp_form import LPForm
from odebound.methods.ranges.natural import McCormickRelaxation, Natural
from odebound.methods.semi_infinite.method import Paving
from odebound.strategies.all_forms import AllForms

METHODS: tuple[type[Method], ...] = (Paving, AllForms, LPForm, Natural, MeanValue, SecondOrder, McCormickRelaxation)
