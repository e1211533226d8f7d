"""The allowances for rounding in zonotopes, polytopes, jumps and resumed steps."""

from allowance_table import Edit, cut, tested_in

_PAD = " * (1 + self.rounding)"
_MANY = "many = 1 + self.zonotope.rounding"
_NEXT, _JUMP = "the_next_zonotope_holds_the_errors", "a_jump_maps_the_box"
_ASSUMED = "the_derivatives_are_bounded_on_all_that_is_assumed"
_MERGED = cut("zonotope.py", " + 4 * EPSILON * (abs(a) + abs(b) + abs(merged))")

# fmt: off
ALLOWANCES = tested_in(
    "methods/taylor/test_rounding_in_signals.py",
    ("zonotope: straight line", "what_a_straight_line_misses", cut("sources.py", " + 2 * self.rounding * sums[2]")),
    ("zonotope: size of a product", "the_range_of_a_product", cut("sources.py", f"(mixed + own){_PAD}", _PAD)),
    ("zonotope: radius of a product", "the_range_of_a_product", cut("sources.py", f"(above + below)){_PAD}", _PAD)),
    ("zonotope: reach", _ASSUMED, cut("variation.py", f"self.fresh[row]){_PAD}", _PAD)),
    ("zonotope: inputs of the slopes", _ASSUMED, cut("variation.py", f"moved[row]){_PAD}", _PAD)),
    ("zonotope: integrals", "the_box_of_the_bracket", Edit("variation.py", _MANY, "many = 1.0")),
    ("zonotope: bracket", "the_box_of_the_bracket", cut("variation.py", f"self.entered[row]){_PAD}", _PAD)),
    # Most of the sum has been raised by `many` before.
    ("zonotope: rest", "the_differential_inequality",
     Edit("variation.py", f"rest = (self.added[row] + self.forcing[row]){_PAD}",
          "rest = self.added[row] + self.forcing[row]"),
     Edit("variation.py", _MANY, "many = 1.0")),
    # The allowances for Y(1) and for merging are multiples of the generators' sizes too.
    ("zonotope: images", _NEXT, cut("variation.py", " + zonotope.rounding * self.tails[row]"),
     Edit("variation.py", "self.added[row] + self.tails[row] * self.rounding", "self.added[row]"), _MERGED),
    ("zonotope: merged", "a_merged_generator_and_its_spill_hold_both", _MERGED),
    ("zonotope: box", "the_box_holds_the_zonotope", cut("zonotope.py", f"box[row]{_PAD}", _PAD)),
    ("zonotope: images at a jump", "a_jump_maps_the_zonotope", cut("variation.py", " + self.rounding * self.box[row]")),
    ("timed jump: sums", _JUMP, cut("jumping.py", " * (1 + variation.rounding)")),
    ("timed jump: underflow", _JUMP, cut("jumping.py", " + jacobian.tiny")),
    ("resumed: mean", "the_mean_of_the_fundamental_matrix",
     cut("resuming.py", " + 2 * self.rounding * self.tails[row]")),
    # The observer's remainder has the same term, for the Bernstein coefficients.
    ("resumed: range", "the_range_of_a_state_over_a_step", cut("resuming.py", " + frame.main.rounding * model[NORM]"),
     cut("observing.py", " + self.main.rounding * model[NORM]")),
    # So has it here, and the norm has been raised by as much.
    ("resumed: guard", "the_least_value_of_a_guard", cut("resuming.py", " * (1 + self.frame.main.rounding)"),
     cut("observing.py", " + self.main.rounding * model[NORM]"),
     cut("remainders.py", "by_order[order]) * (1 + memory.rounding)", " * (1 + memory.rounding)")),
    ("polytope: facet", "a_facet_in_the_coordinates_of_a_cell", cut("facets.py", " + rounding_error(size, count + 3)")),
    ("polytope: sum", "the_bound_of_a_weighted_sum_on_a_cell",
     Edit("facets.py", "+= rounding_error", "+= 0 * rounding_error")),
    ("polytope: integral", "the_integral_of_a_disturbance_about_its_mean", cut("averaging.py", "_PAD * ")),
)
