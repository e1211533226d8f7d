"""The allowances of value functions."""

from allowance_table import Edit, cut, tested_in

# fmt: off
_OUTSIDE, _CLIMB = "only_an_image_outside_the_box_has_a_positive_polynomial", "no_climb_passes_the_highest_level"
_TANK = "the_ceilings_of_a_fed_tank_are_rounded_up"
ALLOWANCES = tested_in(
    "methods/value_functions/test_rounding_in_value_functions.py",
    ("value functions: the reduced cost", "a_weighted_sum_lies_under_its_models",
     Edit("bounding.py", "total[0] -= rounding_error(", "total[0] -= 0 * rounding_error(")),
    ("value functions: above the box ahead", _OUTSIDE,
     Edit("bounding.py", "sum_below(rising[:, 0], -upper[:, None])", "rising[:, 0] - upper[:, None]")),
    ("value functions: below the box ahead", _OUTSIDE,
     Edit("bounding.py", "sum_below(falling[:, 0], lower[:, None])", "falling[:, 0] + lower[:, None]")),
    ("value functions: paths", "lengths_of_paths_are_rounded_down",
     Edit("paving.py", "np.fmax(sum_below(a, b), -np.inf)", "np.fmax(a + b, -np.inf)")),
    ("value functions: the times of a climb", _CLIMB,
     cut("ladders.py", " + rounding_error(np.array(length), 2 * len(levels) + 4)")),
    ("value functions: the level of a climb", _CLIMB,
     cut("ladders.py", " + rounding_error(abs(levels[last]) + rise, 2)")),
    ("value functions: the level of a tank", _TANK, Edit("dilution.py", "/ slowest)[1]", "/ slowest)[0]")),
    ("value functions: a share of it", _TANK, Edit("dilution.py", "(weight, weight))[1]", "(weight, weight))[0]")),
)
