"""What a confidence set adds to the allowances of a search."""

from allowance_table import cut, tested_in

_SQUARES = " + rounding_error(2 * size, len(residuals) + len(others) + 2 * residuals.shape[1] + 4)"

ALLOWANCES = tested_in(
    "search/test_confidence.py",
    ("confidence: quantile", "the_quantile_is_enclosed", cut("level_set.py", "1e-14 * (1 + root)", replacement="0.0")),
    ("confidence: inner boxes", "sums_of_squares_are_rounded_up", cut("predictions.py", _SQUARES)),
    ("confidence: band", "a_penalty_is_rounded_down", cut("predictions.py", "total[0] -= ", replacement="_ = ")),
)
