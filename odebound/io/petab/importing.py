"""The way in, which loads no further library until it is called."""

import os
from pathlib import Path

from odebound.arithmetic.environment import in_standard_arithmetic
from odebound.errors import CaseError, InputError
from odebound.models.problem import Problem
from odebound.models.quantities import as_number

YAML_SUFFIXES = (".yaml", ".yml")


@in_standard_arithmetic
def from_petab(path: str | os.PathLike[str], *, settle: float | None = None) -> Problem:
    """The problem of a PEtab YAML file. Its objective is the negative log-likelihood, with any priors.

    Where a steady state has no closed form, the state after the time `settle` stands in for it.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a PEtab problem's YAML file, not {path!r}.")
    if settle is not None and not 1e-100 < (settle := as_number(settle, "settle")) < 1e100:
        raise InputError(f"settle is a time above zero, in the model's unit, so it cannot be {settle:g}.")
    try:
        from odebound.io.petab.assembling import problem_of
    except ModuleNotFoundError as error:
        if error.name not in ("libsbml", "yaml"):
            raise
        advice = 'install them with pip install "odebound[sbml]"'
        raise InputError(f"reading PEtab needs python-libsbml and PyYAML; {advice}.") from None
    try:
        return problem_of(Path(path), settle)
    except InputError as error:
        raise CaseError(f"{os.fspath(path)}: {error}") from None
