"""The allowances of Laplace noise and of PEtab's objective."""

from allowance_table import Edit, cut, tested_in

# fmt: off
ALLOWANCES = tested_in(
    "methods/test_rounding_in_petab.py",
    ("petab: units", "the_units_round_outward", cut("units.py", " + side * _OUTWARD * (abs(cost) + abs(constant))")),
    ("petab: constant of a likelihood", "the_constant_of_a_likelihood_is_enclosed",
     Edit("likelihood.py", "rounding_error(np.abs(parts).sum(), LOG_OPERATIONS)", "0")),
    ("petab: constant of a prior", "the_constant_of_a_prior_is_enclosed",
     Edit("likelihood.py", "_OF_PRIORS = 1e-9", "_OF_PRIORS = 0.0")),
    ("laplace: absolute values", "sums_of_absolute_values",
     cut("absolute_values.py", " + rounding_error(abs(models).sum(axis=(0, 1)), 2 * len(models) + 2)")),
    ("laplace: root of the scale", "the_root_of_a_laplace_scale_is_enclosed",
     cut("likelihood.py", " * (1 + side * 2 * EPSILON)")),
)
