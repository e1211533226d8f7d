"""The allowances of the method `linear`, in the form of `allowance_table.py`."""

from allowance_table import Edit, cut, tested_in

_COEFFICIENTS, _UPWARD = "coefficients_enclose_their_rounding", "sums_and_radii_round_upward"
_UNTRUSTED, _LAST_DIGIT = "polynomials_are_not_trusted", " + EPSILON * abs(middle)"

# fmt: off
ALLOWANCES = tested_in(
    "methods/linear/test_linear_errors.py",
    ("linear: sum of coefficients", _COEFFICIENTS, cut("forms.py", f"b[1]{_LAST_DIGIT}", _LAST_DIGIT)),
    ("linear: product of coefficients", _COEFFICIENTS, cut("forms.py", f"other{_LAST_DIGIT}", _LAST_DIGIT)),
    ("linear: product, underflow", _COEFFICIENTS, cut("forms.py", " + _TINY * ((size > 0) & (other > 0))")),
    ("linear: sums of bounds", _UPWARD, cut("matrices.py", " * (1 + 2.0**-32)")),
    ("linear: underflow of bounds", _UPWARD, cut("matrices.py", "2.0**-32) + FLOOR", " + FLOOR")),
    ("linear: product with a matrix", "the_slack_covers_a_product",
     cut("matrices.py", " + rounding(terms) * abs(self.middle)")),
    ("linear: radius of a matrix", "a_rounded_coefficient_is_enclosed",
     cut("matrices.py", "self.radius + rounding(terms)", "self.radius + ")),
    ("linear: reading a polynomial", "reading_a_polynomial_stays_within_its_allowance",
     Edit("polynomials.py", "READING = rounding(1024)", "READING = 0")),
    ("linear: defect", f"{_UNTRUSTED}[0-rate]", cut("flow.py", "defects[0] + forcing_errors", "defects[0] + ")),
    ("linear: defect of a kernel", f"{_UNTRUSTED}[-1-rate]", cut("flow.py", "defects[1] * lengths + ")),
    ("linear: gap between steps", f"{_UNTRUSTED}[0-start]", cut("flow.py", " + gaps[0, :, step]")),
    ("linear: gap in a kernel", f"{_UNTRUSTED}[-1-start]", cut("flow.py", " + gaps[1]")),
    ("linear: errors of powers", "powers_cover_the_radius_of_the_matrix",
     cut("growth.py", "            greatest = _fixed_point(greatest, residual)\n")),
    ("linear: truncation of a signal", "signals_stay_within_their_errors",
     cut("signals.py", "truncation + radii", "truncation + ")),
    ("linear: merged generators", "fewer_generators_hold_the_set",
     cut("generators.py", "apart[:, merged].sum(axis=1) + ")),
)
