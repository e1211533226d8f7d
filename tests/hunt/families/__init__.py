"""Each family is a function from a random generator to a `System`. To add one, list it here."""

from hunt.families.closed_forms import kinetics, powers
from hunt.families.driven import controls, disturbances, stiff
from hunt.families.pulses import pulses, trains
from hunt.families.random_rates import kinks, smooth
from hunt.families.timeless import equations, functions
from hunt.families.units import units

FAMILIES = (
    smooth,
    kinks,
    pulses,
    trains,
    powers,
    kinetics,
    units,
    controls,
    disturbances,
    stiff,
    functions,
    equations,
)
