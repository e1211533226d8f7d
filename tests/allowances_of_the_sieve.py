"""The allowances of the sieve."""

from allowance_table import Edit, cut, tested_in

# fmt: off
_FORM, _STEPS = "a_form_holds_its_expression", "steps_hold_the_solutions_of_a_linear_inclusion"
_MISFIT = "the_misfit_lies_under_the_squares_and_its_band_holds_the_budget"
_DATA = "logarithms_of_the_data_are_enclosed"
ALLOWANCES = tested_in(
    "methods/inequalities/test_rounding_in_the_sieve.py",
    ("sieve: rounding of forms", _FORM, Edit("forms.py", "(ROUNDING * size + UNDERFLOW)", "(0 * size + UNDERFLOW)")),
    ("sieve: underflow of forms", _FORM, Edit("forms.py", "(ROUNDING * size + UNDERFLOW)", "ROUNDING * size")),
    ("sieve: rounding of a step", _STEPS,
     Edit("enclosure.py", "padded(0.0, x + y + step * rate.size)", "1e-100")),
    ("sieve: the rest of a step's series", _STEPS, Edit("enclosure.py", "step * rate.size / 120", "0.0")),
    ("sieve: the image of an ellipsoid", "a_flat_ellipsoid_survives_a_map_that_cancels",
     cut("enclosure.py", "count * ROUNDING * axes[k] * axes[k] + ")),
    ("sieve: the ends of an interval", "the_ends_of_an_interval_move_no_faster_than_their_rates",
     cut("faces.py", " - padded(0.0, abs(end) + step * abs(slope))")),
    ("sieve: the band", _MISFIT, Edit("misfit.py", "padded(reach, abs(value) + reach)", "reach")),
    ("sieve: the plane", _MISFIT,
     cut("misfit.py", " - padded(0.0, abs(height) + drop + select(linear, size, square))")),
    ("sieve: the sum of squares", _MISFIT, cut("misfit.py", " * (1 - ROUNDING) - UNDERFLOW")),
    ("sieve: logarithms of the data", _DATA, Edit("solver.py", "logarithmic * ROUNDING * abs(values)", "0 * values")),
    ("sieve: the weights of logarithms", _DATA,
     cut("solver.py", "log_factors**2 * (1 - ROUNDING)", " * (1 - ROUNDING)")),
)
