"""PEtab, versions 1 and 2.

`files.py` and `tables.py` read the text. `parameters.py`, `priors.py`, `experiments.py` and `measurements.py` give the
tables their meaning, in the ids of `scope.py`. `runs.py` makes equations of each experiment on the time `axis.py`, with
the closed forms of `equilibria.py`. `assembling.py` joins those into one problem, whose cost is `likelihood.py`.
"""
