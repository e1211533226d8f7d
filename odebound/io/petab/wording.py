"""What every result of a PEtab problem says."""

from collections.abc import Sequence

from odebound.errors import noted
from odebound.io.petab.axis import Axis
from odebound.io.petab.runs import Run
from odebound.models.ode import ODE


def of_objective(has_priors: bool) -> str:
    return f"The objective is PEtab's negative log-likelihood{', with the priors' * has_priors}."


def of_branch(model: ODE) -> list[str]:
    pairs = zip(model.algebraic.unknowns, model.algebraic.ranges, strict=True) if model.algebraic else ()
    picked = (f"{x.name} in [{low:g}, {high:g}]" for x, (low, high) in pairs)
    return noted("Of the algebraic rules' solutions, this is for the one that starts with", picked)


def of_steady_states(runs: Sequence[Run], axis: Axis, settle_is_given: bool) -> list[str]:
    said, long = [], axis.before or axis.after
    if any(run.has_closed_form for run in runs):
        said.append(
            f"{'Some steady' if long else 'Steady'} states are in closed form, and the model is proved to tend to them "
            "for all values in the ranges."
        )
    if not long:
        return said + ["No long run is needed, so `settle` is not used."] * settle_is_given
    stretches = [f"before t = {axis.first:g}"] * bool(axis.before) + [f"after t = {axis.last:g}"] * bool(axis.after)
    said.append(
        f"A run for a time of {axis.settle:.3g} stands in for a steady state, and is shown sped up "
        f"{' and '.join(stretches)}. All bounds are for the state after that run, and none is proved for the steady "
        "state itself."
    )
    if any(run.reads_time(axis) for run in runs):
        said.append("The model reads the time during a pre-equilibration, where it counts from zero.")
    return said
