"""Lower bounds for the optimisation of ODEs: with data, constraints and uncertainty."""
