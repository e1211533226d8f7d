"""The allowances of searches in logarithms and by blocks."""

from allowance_table import Edit, cut, tested_in

# fmt: off
ALLOWANCES = tested_in(
    "search/test_wide_fits.py",
    ("logarithms: the ends of boxes", "boxes_in_logarithms_cover_the_exact_ones",
     Edit("logarithms.py", "self._sign * found.lower, self._sign * found.upper",
          "self._sign * found.midpoint, self._sign * found.midpoint")),
    ("blocks: the sum of their bounds", "the_sum_of_the_blocks_is_rounded_down",
     cut("apart.py", " - rounding_error(np.abs(terms).sum(), len(terms))")),
)
