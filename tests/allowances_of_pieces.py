"""The allowances for rounding between the solves of a model with crossings."""

from allowance_table import Edit, cut, tested_in

# fmt: off
ALLOWANCES = tested_in(
    "methods/taylor/test_rounding_in_pieces.py",
    ("piece: range", "a_range_as_a_model",
     cut("flow.py", "centre - lower) * (1 + 2 * EPSILON)", " * (1 + 2 * EPSILON)")),
    ("piece: remainder", "the_remainder_of_a_row", cut("pieces.py", "added[row]) * (1 + EPSILON)", " * (1 + EPSILON)")),
    ("piece: mean", "a_mean_lies_near_both", cut("pieces.py", " + rounding_error(distance, a.shape[-1] + 2)")),
    ("piece: condition", "a_condition_is_not_rounded_down", Edit("pieces.py", "level + round", "level + 0 * round")),
    ("piece: merged", "a_merged_piece_holds_both", cut("pieces.py", "distance) * (1 + EPSILON)", " * (1 + EPSILON)")),
    ("piece: merged ellipsoid", "a_merged_ellipsoid_holds_the_sum",
     cut("pieces.py", " + 2 * len(ellipsoid) * EPSILON")),
    ("piece: least value", "the_least_where_a_condition_holds",
     cut("records.py", " - rounding_error(sizes, ring.size + 4)")),
    ("piece: emptiness", "a_condition_that_holds_only_at_a_corner_keeps_its_piece",
     cut("records.py", " + rounding_error(spread, self._ring.size + 2)")),
    ("piece: kept model", "the_model_that_is_kept_holds_those_of_all_pieces", cut("records.py", " * (1 + EPSILON)")),
)
