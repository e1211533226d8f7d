"""The allowances of fences, and of the proofs of signs and totals."""

from allowance_table import Edit, cut, tested_in

# fmt: off
_PARABOLA, _LEAN = "a_parabola_is_enclosed_exactly", "the_lean_intervals_enclose"
ALLOWANCES = [
    *tested_in(
        "methods/inequalities/test_fences.py",
        ("fences: values of a parabola", _PARABOLA,
         Edit("curves.py", "_ROUNDING * (abs(start) + 2 * abs(rise) + abs(sag))", "0")),
        ("fences: slopes of a parabola", _PARABOLA, Edit("curves.py", "_ROUNDING * (abs(slope) + abs(turn))", "0")),
        ("fences: the inequality", "a_fence_is_accepted_only_if_it_is_one_exactly",
         Edit("curves.py", "_ROUNDING * (abs(slope) + gain)", "0")),
        ("fences: rounding of intervals", _LEAN, Edit("spans.py", "abs(end) * ((ulps + 1) * EPSILON)", "0 * end")),
        ("fences: underflow of intervals", _LEAN, cut("spans.py", " + (UNDERFLOW if underflow else 0.0)")),
        ("fences: the pace of a scaled box", "a_scaled_box_holds_the_ratios_exactly",
         Edit("scaling.py", "np.nextafter(most / least, np.inf)", "most / least")),
    ),
    *tested_in(
        "models/test_limits.py",
        ("signs: directed rounding", "directed_arithmetic_encloses_and_is_exact_where_it_can_be",
         Edit("directed.py", "math.nextafter(nearest, -math.inf) if nearest > exact else nearest", "nearest")),
    ),
]
