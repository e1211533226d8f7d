"""The allowances for rounding that `rigorous` rests on: how to take each out, and the test that must then fail.

An entry with several edits is for an allowance that the slack of the others covers, for the reason in its comment.
It is the first edit, and no test can fail while the others are in place.
"""

from typing import NamedTuple


class Edit(NamedTuple):
    file: str  # its name without a folder
    text: str
    replacement: str


class Allowance(NamedTuple):
    name: str
    test: str
    edits: tuple[Edit, ...]


def cut(file, text, part=None, replacement=""):
    """The edit that takes a part out of a text, or else all of it."""
    assert part is None or text.count(part) == 1
    return Edit(file, text, text.replace(part or text, replacement))


def tested_in(file, *entries):
    return [Allowance(name, f"{file}::test_{test}", tuple(edits)) for name, test, *edits in entries]


# fmt: off
_BINARY, _UNARY = "binary_operations_hold_at_every_magnitude", "functions_hold_at_every_magnitude"
_SMALL = "results_that_round_or_underflow_are_enclosed"
_PRODUCT = "return self._outward(low, high, underflow=_TINY)"
_QUOTIENT = "quotient = self._outward(low, high, underflow=_TINY)"
_INTERVALS = tested_in(
    "arithmetic/test_interval.py",
    ("interval: conversion to doubles", "numbers_that_no_double_equals_are_enclosed",
     cut("interval.py", "np.nextafter(nearest, side)", replacement="nearest")),
    ("interval: sum", f"{_BINARY}[add]", cut("interval.py", "_outward(self.lower + other.lower", "_outward", "of")),
    ("interval: difference", f"{_BINARY}[subtract]",
     cut("interval.py", "_outward(self.lower - other.upper", "_outward", "of")),
    ("interval: overflow", "an_overflow_keeps_its_near_end_finite",
     Edit("interval.py", "minimum(lower, _LARGEST), maximum(upper, -_LARGEST)", "lower, upper")),
    ("interval: product", f"{_BINARY}[multiply]", cut("interval.py", _PRODUCT, "high,", "high, 1e-9,")),
    ("interval: product, underflow", _SMALL, cut("interval.py", _PRODUCT, "_TINY", "0.0")),
    ("interval: quotient", f"{_BINARY}[divide]", cut("interval.py", _QUOTIENT, "high,", "high, 1e-9,")),
    ("interval: quotient, underflow", _SMALL, cut("interval.py", _QUOTIENT, "_TINY", "0.0")),
    ("interval: real power", _SMALL, Edit("interval.py", "power(0.5).ulps, _TINY", "1e-9, _TINY")),
    ("interval: real power, underflow", _SMALL, cut("interval.py", "power(0.5).ulps, _TINY", ", _TINY")),
    ("interval: function", f"{_UNARY}[log]", Edit("interval.py", "function.ulps, _TINY", "1e-9, _TINY")),
    ("interval: function, underflow", f"{_UNARY}[exp]", cut("interval.py", "function.ulps, _TINY", ", _TINY")),
    ("interval: phase of a crest", "a_crest_between_neighbouring_doubles_is_found",
     Edit("interval.py", "doubt = 8 * EPSILON", "doubt = 0")),
    ("interval: right angle", f"{_UNARY}[atan]",
     Edit("elementary.py", "math.nextafter(math.pi / 2, math.inf)", "math.pi / 2")),
    ("interval: multiplied powers", "powers_err_by_at_most_the_allowance",
     Edit("elementary.py", "8 + LARGEST_MULTIPLIED_POWER", "4")),
    ("interval: exponent of a derivative", "constants_inside_derivatives_are_enclosed",
     Edit("elementary.py", "_like(x, exponent)", "exponent")),
) + tested_in(
    "arithmetic/test_environment.py",  # these two need a library that errs as glibc does
    ("interval: huge angles", "angles_near_zeros_and_poles_are_enclosed[cos]",
     Edit("interval.py", "angle_error(x) * steepest", "0.0")),
    ("interval: huge angles near a pole", "angles_near_zeros_and_poles_are_enclosed[tan]",
     cut("interval.py", " + value * value")),
)

_DUALS = Edit("safe_bounds.py", "least - rounding_error", "least - 0 * rounding_error")
_CERTIFICATE = cut("cutting_planes.py", " - 8 * EPSILON * (self.size.as_scalar() + 4) * weight")
_PLANES = cut("lagrangian.py", " - rounding_error(abs(polynomials).sum(axis=1), ring.size)")
_SEARCHES = tested_in(
    "methods/taylor/test_rounding_in_searches.py",
    ("bounds: sum of products", "a_sum_of_products", cut("safe_bounds.py", "EPSILON * size + ")),
    ("bounds: sum of products, underflow", "a_sum_of_products",
     Edit("safe_bounds.py", "size + sys.float_info.min)", "size)")),
    ("bounds: sum of two", "a_sum_of_two", cut("safe_bounds.py", " - rounding_error(abs(a) + abs(b), 0)")),
    ("bounds: duals", "a_bound_from_duals", _DUALS),
    ("bounds: duals, underflow", "a_bound_from_duals", cut("safe_bounds.py", " + sys.float_info.min / EPSILON")),
    ("bounds: reduced box", "a_box_reduced_by_duals",
     Edit("safe_bounds.py", "reach + rounding_error", "reach + 0 * rounding_error")),
    ("search: centre and radius", "a_box_as_centre_and_radius",
     Edit("flow.py", "centre - lower) * (1 + 2 * EPSILON)", "centre - lower)")),
    ("search: narrowed box", "a_box_narrowed_in_its_own_units",
     Edit("bounder.py", "rounding_error(abs(centre) + radius, 0)", "0.0")),
    ("search: quadratic under a polynomial", "a_quadratic_under_a_polynomial",
     cut("quadratic.py", " - rounding_error(2 * varying, ring.size)")),
    ("search: quadratic's terms", "the_least_of_a_tangent_plane",
     cut("quadratic.py", " - rounding_error(4 * self.size, 2 * len(self.slopes) + 4)")),
    ("search: quadratic's value", "the_least_of_a_tangent_plane",
     cut("quadratic.py", " - 4 * EPSILON * abs(self.value)")),
    ("search: monotone variables", "monotone_variables_made_linear",
     cut("quadratic.py", "self._less_rounding(self.at(end)", "self._less_rounding")),
    ("search: convexity", "a_convexified_quadratic_is_convex",
     cut("quadratic.py", " + rounding_error(size * self.size, 2 * size)")),
    ("search: convexified value", "a_convexified_quadratic_lies_under_its_own",
     cut("quadratic.py", "self._less_rounding(self.value - 0.5 * shift", "self._less_rounding")),
    ("search: tangent plane", "the_least_of_a_tangent_plane",
     cut("quadratic.py", "self._less_rounding(self.value - 0.5 * (bend", "self._less_rounding")),
    ("search: range of a form", "the_range_of_a_quadratic_form",
     cut("cubic_terms.py", " + rounding_error(whole, forms.shape[-1] ** 2)")),
    ("search: traded terms", "trading_nothing_changes_nothing_at_the_point",
     Edit("cubic_terms.py", "rounding_error(sizes, size + 16)", "0.0")),
    ("search: traded terms, underflow", "the_minimum_of_a_cubic_at_any_scale",
     Edit("cubic_terms.py", "reach / (2 * spent) * reach", "reach**2 / (2 * spent)")),
    ("search: model less its remainder", "a_model_less_its_remainder", Edit("lagrangian.py", "sum_below(", "np.add(")),
    ("search: sum of polynomials", "a_sum_of_two_polynomials",
     Edit("lagrangian.py", "rounding_error(abs(total).sum(axis=1), 0)", "0.0")),
    ("search: planes", "a_plane_under_a_polynomial", _PLANES),
    # A limit cuts the box only if it is smaller than the slopes, and the planes allow for more of those than it rounds.
    ("search: limits of error bars", "a_plane_under_a_polynomial",
     Edit("consistent_set.py", "limits = np.nextafter(", "limits = np.minimum("), _PLANES),
    ("search: feasible part", "the_feasible_part_of_a_box",
     cut("lagrangian.py", " - rounding_error(abs(heights) + drop, slopes.shape[1])")),
    ("search: Lagrangian", "the_lagrangian_where_two_costs_cross",
     Edit("lagrangian.py", "polynomial[0] -= rounding_error", "polynomial[0] -= 0 * rounding_error")),
    ("search: residuals", "a_residual_keeps_what_its_subtraction_loses",
     Edit("least_squares.py", "EPSILON * abs(residuals[:, 0])", "0.0")),
    ("search: under squares", "a_polynomial_under_squares",
     cut("least_squares.py", " + rounding_error(2 * size, len(weights) + linear * ring.size)")),
    ("search: multiples of residuals", "the_inequality_of_cauchy_and_schwarz",
     cut("least_squares.py", " + rounding_error(2 * size, len(weights) + 2)")),
    ("search: norm of multipliers", "the_norm_of_the_multipliers",
     cut("least_squares.py", " + rounding_error(norm, len(weights) + 2)")),
    ("search: level of a cost", "levels_and_costs", cut("least_squares.py", " + rounding_error(level, 1)")),
    ("search: cost of a level", "levels_and_costs", cut("least_squares.py", " - rounding_error(cost, 2)")),
    ("search: least cost", "costs_from_ranges",
     cut("likelihood.py", " - rounding_error(squares, len(self.part_of) + 4)")),
    ("search: greatest cost", "costs_from_ranges",
     cut("likelihood.py", " + rounding_error(size, operations)"),
     Edit("goal.py", "+ rounding_error", "+ 0 * rounding_error")),
    ("search: costs, underflow", "costs_from_ranges",
     Edit("likelihood.py", "distances * distances", "distances**2")),
    ("ranges: plane from a vertex", "a_plane_from_a_vertex",
     cut("polyhedra.py", " - rounding_error(abs(values) + abs(drops).sum(axis=1), size + 1)")),
    ("ranges: breakpoints", "the_least_of_a_sum_of_planes",
     cut("polyhedra.py", " - rounding_error(size, len(offsets) + 4)")),
    # The columns' ranges only limit a program whose bound allows for the rounding of the same terms.
    ("ranges: columns of the program", "a_bound_from_duals",
     Edit("polyhedra.py", "error = rounding_error", "error = 0 * rounding_error"), _DUALS),
    ("semi-infinite: direction of descent", "a_direction_of_descent",
     cut("linear.py", " + rounding_error(abs(terms).sum(axis=1), 2 * size)")),
    # The bound from the duals allows for several roundings of each limit that it uses.
    ("semi-infinite: limits of planes", "a_bound_from_duals",
     Edit("linear.py", "np.nextafter(planes[:, size] + ceilings, np.inf)", "planes[:, size] + ceilings"), _DUALS),
    ("implicit: certificate", "a_bound_from_cutting_planes", _CERTIFICATE),
    ("implicit: bound", "a_bound_from_cutting_planes",
     cut("cutting_planes.py", " - 16 * EPSILON * (abs(start) + rise)")),
    # A unit box that falls one rounding short moves each scaled cut by less than the certificate allows for.
    ("implicit: width", "a_bound_from_cutting_planes", cut("cutting_planes.py", " * (1 + 4 * EPSILON)"), _CERTIFICATE),
)

_NORM = cut("remainders.py", "by_order[order]) * (1 + memory.rounding)", " * (1 + memory.rounding)")
_OF_PRODUCT = cut("remainders.py", " + memory.rounding * (a[NORM] * b[NORM])")
_MODELS = tested_in(
    "methods/taylor/test_rounding_in_models.py",
    ("model: factor", "a_factor_as_two_doubles", cut("factors.py", " + abs(self.middle - Fraction(middle))")),
    ("model: factor's radius", "a_factor_as_two_doubles",
     Edit("factors.py", "math.nextafter(float(radius), math.inf)", "float(radius)")),
    ("model: computed constant", "a_factor_that_is_known_only_to_rounding", cut("tape.py", ", (high - low) / 2")),
    ("model: reciprocal constant", "a_factor_that_is_known_only_to_rounding",
     cut("factors.py", ", 1 / (size - self.radius) - 1 / size")),
    ("model: shortened factor", "a_factor_that_is_shortened", Edit("factors.py", "// unit + 2)", "// unit)")),
    ("model: longest sum", "a_product", Edit("tape.py", "(longest + 32) * EPSILON", "0.0")),
    ("model: norm", "the_norm", _NORM),
    ("model: uncertain factor", "a_factor_that_is_known_only_to_rounding",
     cut("remainders.py", "radius * term[NORM] + ")),
    ("model: sum", "a_sum", Edit("remainders.py", "EPSILON * (record[Field.B]", "0.0 * (record[Field.B]")),
    ("model: product", "a_product", _OF_PRODUCT),
    ("model: remainder", "a_product_of_remainders",
     cut("remainders.py", "remainder * (1 + rounding)", " * (1 + rounding)")),
    ("model: underflow", "a_product", cut("remainders.py", " + memory.tiny")),
    # The dividend is the quotient times the divisor, whose rounding is allowed for, plus a residual that is added.
    ("model: dividend", "a_quotient", cut("remainders.py", " + memory.rounding * a[NORM]"), _OF_PRODUCT),
    # This sum matters only where it is under twice the norm, whose own allowance is many roundings of that.
    ("model: divisor", "a_quotient_near_a_pole",
     cut("remainders.py", "padded(b[NORM] + b[REMAINDER])", "padded"), _NORM),
    ("kink: lead", "a_sign_that_changes_within_rounding", cut("extremes.py", " + 2 * memory.rounding * size")),
    ("kink: remainder", "a_branch_that_leads_only_by_its_remainder",
     cut("remainders.py", "padded(other(REMAINDER)", "padded")),
    ("kink: distance to an interval", "a_remainder_from_an_interval", cut("narrowing.py", " * (1 + 2 * EPSILON)")),
    ("model: time reached", "the_time_reached_is_not_rounded_up",
     Edit("interface.py", "np.nextafter(time, -np.inf)", "time")),
    ("model: library", "the_value_of_a_function", cut("remainders.py", " + _LIBRARY_ERROR * abs(row[0])")),
    # Models need no `angle_error`: either of these allows for far more, in proportion to the angle.
    ("model: huge angles", "angles_near_zeros_and_poles", _OF_PRODUCT, _NORM),
    ("model: range", "the_least_value_at_a_corner",
     cut("ranges.py", "memory.rounding * (2 * degree + 2).as_scalar() * varying + ")),
    ("model: range, constant", "the_least_value_at_a_corner", cut("ranges.py", " + 5e-16 * abs(constant)")),
    ("model: range, underflow", "the_least_value_of_a_parabola_that_underflows", cut("ranges.py", " + memory.tiny")),
    ("model: end, remainder", "a_value_less_its_remainder", Edit("observing.py", "remainder * _PAD", "remainder")),
    ("model: end, value", "a_value_less_its_remainder", cut("observing.py", " + 4e-16 * abs(value)")),
)

_GROW = " * (1 + self.rounding)"
_HIGHEST = cut("stepping.py", "frame.orders)) * (1 + main.rounding)", " * (1 + main.rounding)")
_REACH = cut("variation.py", f"self.added[state]){_GROW}", _GROW)
_FOUND = cut("variation.py", f"self.added[row]{_GROW}", _GROW)
_TOTAL = cut("variation.py", f"/ peak(row))){_GROW}", _GROW)
_DIAGONAL = cut("variation.py", " * (1 + count.as_scalar() * self.rounding)")
_ENTRY = cut("variation.py", f"total)){_GROW}", _GROW)
# Two small terms of variation.py have no entry, since no bound rests on them. The `tiny` in R repeats the defect's,
# and the `TINY` in `own` only keeps a weight, which may be any positive number, off zero.
_STEPS = tested_in(
    "methods/taylor/test_rounding_in_steps.py",
    ("step: clock", "the_clock", Edit("stepping.py", "time, step, EPSILON * step", "time, step, 0.0")),
    ("step: highest power", "the_highest_power_of_time", _HIGHEST),
    ("step: spread", "the_spread_about_the_centre_line",
     Edit("stepping.py", "varying * (1 + main.rounding)", "varying")),
    ("step: coefficients", "the_defect", cut("stepping.py", "4 * EPSILON * step + ")),
    ("step: subnormal length", "the_defect", Edit("stepping.py", "step + TINIEST)", "step)")),
    ("step: defect", "the_defect", cut("stepping.py", "defect * (1 + 4 * EPSILON)", " * (1 + 4 * EPSILON)")),
    ("step: defect, underflow", "the_defect", cut("stepping.py", "EPSILON) + main.tiny", " + main.tiny")),
    ("step: around the centre line", "the_jacobian_is_bounded_on_all_that_is_assumed",
     cut("variation.py", f"around{_GROW}", _GROW)),
    ("step: fundamental matrix", "the_differential_inequality",
     cut("variation.py", " + rounded * step * slope[NORM] * self.tails[column]")),
    ("step: R", "the_differential_inequality", _FOUND),
    # The norm's allowance covers what cancels in the diagonal, and that of R covers the rest.
    ("step: signed diagonal", "the_differential_inequality", cut("variation.py", f"size{_GROW}", _GROW), _NORM, _FOUND),
    ("step: reach", "the_error_throughout_the_step", _REACH),
    # Both terms of this sum have an allowance of many roundings.
    ("step: watched states", "the_error_throughout_the_step",
     Edit("observing.py", "reach(state)) * _PAD", "reach(state))"), _REACH, _HIGHEST),
    ("step: Bernstein coefficients", "a_constraint_at_the_end_of_the_step",
     cut("observing.py", " + self.main.rounding * model[NORM]")),
    ("step: Y(1)", "what_is_added_at_the_end_of_the_step", cut("variation.py", " + self.rounding * self.tails[row]")),
    ("step: P(1)", "what_is_added_at_the_end_of_the_step",
     Edit("stepping.py", "rounding = EPSILON *", "rounding = 0.0 *")),
    ("step: what is added", "what_is_added_at_the_end_of_the_step", cut("stepping.py", " * (1 + 2 * EPSILON)")),
    ("step: mapped box", "the_box_is_mapped", cut("variation.py", f"moved{_GROW}", _GROW)),
    ("step: mapped ellipsoid", "the_ellipsoid_is_mapped",
     cut("variation.py", " + 2 * count.as_scalar() * self.rounding * v * v")),
    # Each of these three raises the diagonal by more than the sum of ellipsoids can lose to rounding.
    ("step: sum of ellipsoids", "a_box_is_added_to_the_ellipsoid", _TOTAL, _DIAGONAL, _ENTRY),
    ("step: sum of ellipsoids, underflow", "a_box_is_added_to_the_ellipsoid", cut("variation.py", " + TINY * TINY")),
    ("step: next box", "the_next_box_holds_the_old_one_or_the_ellipsoid", cut("variation.py", " * (1 + 2 * EPSILON)")),
)

# The `tiny` in errors.py has no entry: without it a bound that underflows fails its strict test, and the step with it.
# Nor has the padding of a ball in remainders.py, since a ball of any radius may be assumed, and norms have their own.
_PADDED = Edit("errors.py", "return bound * (1 + self.rounding) +", "return bound +")
_DAES = tested_in(
    "methods/taylor/test_rounding_in_daes.py",
    ("DAE: sums of bounds", "the_sums_of_bounds", _PADDED),
    ("DAE: C g_y", "the_spill", cut("errors.py", " + self.rounding * slope[NORM]")),
    # On the diagonal |C| |g_y| is at least about one, so the allowance for that product covers this one.
    ("DAE: I - C g_y", "the_spill", cut("errors.py", " + select(diagonal, self.rounding, 0.0)"),
     cut("errors.py", " + self.rounding * slope[NORM]")),
    ("DAE: the end of a step", "the_unknowns_at_the_end_of_the_step",
     Edit("errors.py", "summed = (frame.orders + 2)", "summed = (frame.orders * 0)")),
    ("DAE: levels", "the_levels_of_a_path", cut("stepping.py", " + 4 * EPSILON * model[NORM]")),
    ("DAE: spread of the unknowns", "the_spread_of_the_unknowns",
     cut("stepping.py", "variation.radii[row]) * (1 + main.rounding)", " * (1 + main.rounding)")),
)
# fmt: on

ALLOWANCES = _INTERVALS + _SEARCHES + _MODELS + _STEPS + _DAES
