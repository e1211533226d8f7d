"""The allowances of fits with transforms, estimated deviations, scales and offsets."""

from allowance_table import Edit, cut, tested_in

# fmt: off
_BALLS, _MAPS, _SUM = "the_balls_of_scales", "affine_maps_and_products", "the_greatest_sum_and_the_reach"
_HEIGHT = cut("likelihood.py", " - rounding_error(abs(start) + taken, 2)")
_ROOT = cut("likelihood.py", " - rounding_error(roots, 0)")
_SLOPE = cut("likelihood.py", " - rounding_error(slopes, 2)")
_RISE = Edit("likelihood.py", "sum_below(parts.cost_at(tops), -start)", "(parts.cost_at(tops) - start)")
_AFFINE = cut("compositions.py", " + rounding_error(size, operations + models.shape[1])")
ALLOWANCES = tested_in(
    "methods/test_rounding_in_likelihoods.py",
    ("likelihood: sums", "sums", Edit("likelihood.py", "rounding_error(abs(terms).sum(axis=0), len(terms))", "0")),
    ("likelihood: a group", "a_group_at_a_given_and_at_its_best_deviation",
     cut("likelihood.py", " - rounding_error(ratios + abs(logs) + counts, LOG_OPERATIONS)")),
    ("likelihood: logarithms", "residuals_of_logarithms",
     cut("likelihood.py", " + side * rounding_error(abs(first) + abs(second), LOG_OPERATIONS)")),
    ("likelihood: ends of a level", "the_ends_of_a_level",
     Edit("closed_forms.py", "rounding_error(np.abs(ends) + abs(rest / factor), 2)", "0 * np.abs(ends)")),
    # Each of these four lowers the same line.
    ("likelihood: chords", "chords", _HEIGHT, _ROOT, _SLOPE, _RISE),
    ("likelihood: greatest sum", _SUM,
     Edit("likelihood.py", "total + rounding_error(((abs", "total + 0 * rounding_error(((abs")),
    ("likelihood: reach", _SUM, cut("compositions.py", " + rounding_error(total, models.shape[1])")),
    ("likelihood: affine maps", _MAPS, _AFFINE),
    ("likelihood: products", _MAPS, Edit("compositions.py", "+= rounding_error(", "+= 0 * rounding_error(")),
    # The chord then goes through two affine maps.
    ("likelihood: chord of a logarithm", "a_chord_is_no_larger_than_the_residual_even_down_to_zero",
     Edit("compositions.py", "error = rounding_error(", "error = 0 * rounding_error("), _AFFINE),
    ("scales: balls", _BALLS, cut("scales.py", " + rounding_error(abs(low) + abs(high), 6)")),
    ("scales: projections", _BALLS, cut("scales.py", " + rounding_error(size, 2 * vectors.shape[2])")),
    ("scales: least sums", _BALLS, cut("scales.py", " - rounding_error(abs(least).sum(axis=2), operations)")),
    ("scales: greatest sums", _BALLS, cut("scales.py", " + rounding_error(abs(most).sum(axis=2), operations)")),
    ("scales: quotients", _BALLS, cut("scales.py", " + rounding_error(abs(x), operations)")),
)
