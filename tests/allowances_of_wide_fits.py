"""The allowances of searches in logarithms."""

from allowance_table import Edit, tested_in

# fmt: off
ALLOWANCES = tested_in(
    "search/test_wide_fits.py",
    ("logarithms: the ends of boxes", "boxes_in_logarithms_cover_the_exact_ones",
     Edit("logarithms.py", "self._sign * found.lower, self._sign * found.upper",
          "self._sign * found.midpoint, self._sign * found.midpoint")),
)
