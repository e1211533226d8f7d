"""What is certainly reached rests on the inner end of each enclosure."""

from allowance_table import Allowance, Edit

_TEST = "results/test_reached.py::test_the_inner_ends_lie_inside_the_true_range"

ALLOWANCES = (
    Allowance("reached from above", _TEST, (Edit("reached.py", "known, solved.upper,", "known, solved.lower,"),)),
    Allowance("reached from below", _TEST, (Edit("reached.py", "known, solved.lower,", "known, solved.upper,"),)),
)
