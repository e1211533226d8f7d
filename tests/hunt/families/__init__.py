"""Each family is a function from a random generator to a `System`. To add one, list it here."""

from hunt.families.closed_forms import kinetics, powers
from hunt.families.control import steered
from hunt.families.dae import daes
from hunt.families.driven import controls, disturbances, stiff
from hunt.families.fits import confident, noisy, wide
from hunt.families.pulses import pulses, trains
from hunt.families.random_rates import kinks, smooth
from hunt.families.switching import delays, doses, grazes, resets, sampled, signals, switches, ties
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
# These have seeds of their own, so that they can be drawn alone.
SWITCHING, FIRST_SWITCHING = (signals, doses, sampled, delays, resets, grazes, ties, switches, daes), 1_000_000
FITS, FIRST_FIT = (wide, noisy, confident), 2_000_000
CONTROL, FIRST_CONTROL = (steered,), 3_000_000
