"""The allowances for rounding in `methods/taylor/stiff/`, in the form of `allowance_table.py`."""

from allowance_table import cut, tested_in

_BALLS, _MODELS, _INVERSE = "differences_and_products_of_balls", "a_matrix_times_models", "an_inverse"
_ZONOTOPE, _NILPOTENT = "errors_of_modes_as_errors_of_states", "the_comparison_where_only_rounding_errs"
_IN_PRODUCTS = cut("balls.py", " + rounding(terms) * right")
_IN_MODELS = cut("balls.py", " + rounding(sizes.shape[-1]) * norms")
_INFLATION = cut("balls.py", " * (1 + (terms + 8) * EPSILON)")
_SLACK = cut("comparison.py", "rounding(count + 2)", replacement="0.0")

# fmt: off
ALLOWANCES = tested_in(
    "methods/taylor/test_rounding_in_stiff_steps.py",
    ("stiff: sums of sizes", "sums_of_sizes", _INFLATION),
    ("stiff: underflow", "sums_of_sizes", cut("balls.py", "EPSILON) + TINY", " + TINY")),
    ("stiff: differences", _BALLS, cut("balls.py", " + EPSILON * abs(middle)")),
    ("stiff: products", _BALLS, _IN_PRODUCTS),
    ("stiff: a matrix times models", _MODELS, _IN_MODELS),
    ("stiff: the radius of that matrix", _MODELS, cut("balls.py", " + applied(self.radius, norms + remainder)")),
    ("stiff: the inverse", _INVERSE, cut("balls.py", "raised(2 * np.where(norm < 0.5", "2 * ", "0 * ")),
    ("stiff: the tail of the exponential", "the_comparison", cut("comparison.py", "(tail + slack", "tail + ")),
    ("stiff: products in the comparison", _NILPOTENT, _SLACK),
    ("stiff: the clock", "the_clock", cut("march.py", "raised(2 * EPSILON * np.maximum", "2 * EPSILON", "0")),
    ("stiff: a time within a step", "a_time_within_a_step",
     cut("march.py", "5 * EPSILON * powers", "5 * EPSILON", "0")),
    ("stiff: higher degrees", "higher_degrees_go_into_the_remainder",
     cut("expressions.py", "if monomials > size:", "monomials > size", "False")),
    ("stiff: ranges", "ranges_with_a_large_remainder",
     cut("expressions.py", "np.nextafter(low - remainder, -np.inf)", replacement="low - remainder")),
    ("stiff: generators in states", _ZONOTOPE,
     cut("errors.py", " + total(moved.radius) + total(added", " + total(moved.radius)")),
    ("stiff: discs in states", _ZONOTOPE, cut("errors.py", " + total(added.radius)")),
    ("stiff: the end of a step", _ZONOTOPE, cut("errors.py", "raised(rounded + total", "rounded + ")),
    ("stiff: factors of terms", "terms_add_up_to_the_rates_exactly",
     cut("terms.py", "Ball(*entries)", "*entries", "entries[0], 0 * entries[1]")),
    # Each of these errs by half of EPSILON, and goes into a product whose allowance has more than that to spare.
    ("stiff: the length of a step", _BALLS, cut("errors.py", "raised(EPSILON * half)", "EPSILON", "0"), _IN_PRODUCTS),
    ("stiff: the derivative", _MODELS, cut("errors.py", "EPSILON * total(abs(slope))", "EPSILON", "0"), _IN_MODELS),
    ("stiff: Bernstein's weights", _MODELS, cut("watching.py", "EPSILON * abs(halves)", "EPSILON", "0"), _IN_MODELS),
    # The comparison pads each entry of its matrix by several times EPSILON.
    ("stiff: the diagonal", _NILPOTENT,
     cut("errors.py", "np.nextafter(greatest + rests[..., diagonal, diagonal], np.inf)",
         replacement="greatest + rests[..., diagonal, diagonal]"), _SLACK),
)
# fmt: on
