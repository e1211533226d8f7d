"""The way in, which loads no further library until it is called."""

import os
from pathlib import Path

from odebound.arithmetic.environment import in_standard_arithmetic
from odebound.errors import InputError, check_path, named_after
from odebound.models.problem import Problem
from odebound.models.quantities import as_number

YAML_SUFFIXES = (".yaml", ".yml")


@in_standard_arithmetic
def from_petab(path: str | os.PathLike[str], *, settle: float | None = None) -> Problem:
    """Read a fitting problem in PEtab, of version 1 or 2, with SBML models.

    Its objective is PEtab's, the negative log-likelihood with any priors. Only differences of that mean anything, so
    ask `minimize` for its gap with `atol`. Parameters are reported on the linear scale. The reader is installed by
    `pip install "odebound[sbml]"`.

    Args:
        path: The path of the YAML file. All files that it names must lie in its folder or below.
        settle: Where a steady state has no closed form, the state after this time stands in for it, and results have
            the guarantee `discretized`. By default it is ten million times the span of the data.

    Returns:
        A `Problem`, whose model holds all experiments side by side.

    Raises:
        CaseError: If a file is not usable. For a table, the message names the row and the column.

    Example:
        >>> problem = ob.from_petab("cases/enzyme_fit.yaml")
        >>> problem.model.variable_names
        ('kcat', 'sigma')
    """
    check_path(path, "a PEtab problem's YAML file")
    if settle is not None and not 1e-100 < (settle := as_number(settle, "settle")) < 1e100:
        raise InputError(f"settle is a time above zero, in the model's unit, so it cannot be {settle:g}.")
    try:
        from odebound.io.petab.assembling import problem_of
    except ModuleNotFoundError as error:
        if error.name not in ("libsbml", "yaml"):
            raise
        advice = 'install them with pip install "odebound[sbml]"'
        raise InputError(f"reading PEtab needs python-libsbml and PyYAML; {advice}.") from None
    with named_after(path):
        return problem_of(Path(path), settle)
