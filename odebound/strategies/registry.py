"""Every method by its name, and the choice that is made when a user names none."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, TypeVar

from odebound.errors import InputError, UnsupportedError, suggest
from odebound.methods.consistent_set import ConsistentSet
from odebound.methods.implicit_euler.method import ImplicitEuler
from odebound.methods.inequalities.fences.tube import Fenced
from odebound.methods.inequalities.harrison import Harrison
from odebound.methods.inequalities.scott_barton import ScottBarton
from odebound.methods.inequalities.song_khan import SongKhan
from odebound.methods.linear.method import Linear
from odebound.methods.lower_bounds.chui_khan import Affine, AffineSampling, Convex, IntervalBound, Sampling, Subtangent
from odebound.methods.method import Bounding, Enclosing, Method, Relaxing, Verifying
from odebound.methods.ranges.classical import McCormickRelaxation, MeanValue, Natural, SecondOrder
from odebound.methods.ranges.lp_form import LPForm
from odebound.methods.roots.cao_khan import CaoKhan
from odebound.methods.semi_infinite.method import Paving
from odebound.methods.taylor.method import TaylorModel
from odebound.methods.taylor.stagewise.method import Polytopes
from odebound.methods.value_functions.method import ValueFunction
from odebound.models.problem import Problem
from odebound.strategies.all_forms import AllForms
from odebound.strategies.automatic import Automatic

# For each verb and kind of model, the first that covers it is the default.
METHODS: tuple[type[Method], ...] = (
    *(Automatic, TaylorModel, Harrison, Fenced, ConsistentSet, ScottBarton, ImplicitEuler, SongKhan),
    *(Linear, Polytopes, ValueFunction),
    *(Paving, CaoKhan, AllForms, LPForm, Natural, MeanValue, SecondOrder, McCormickRelaxation),
    *(Subtangent, Sampling, Convex, Affine, AffineSampling, IntervalBound),
)
_PURPOSES: dict[type[Method], str] = {
    Enclosing: "bound",
    Relaxing: "relax",
    Bounding: "bound the objective of",
    Verifying: "verify",
}

Ability = TypeVar("Ability", bound=Method)


def resolve(
    ability: type[Ability],
    problem: Problem,
    method: Method | str | None,
    options: Mapping[str, Any],
    further: tuple[type[Method], ...] = (),
) -> Ability:
    """The method that a verb will use, with the options set on it. `further` methods are those built on a search."""
    model, methods = problem.model, (*METHODS, *further)
    fitting = {kind.name: kind for kind in methods if issubclass(kind, ability) and isinstance(model, kind.covers)}
    task = f"{_PURPOSES[ability]} {model.kind}"
    if method is None:
        method = next(iter(fitting), None)
        if method is None:
            raise UnsupportedError(f"no method can {task} like this one.")
    if isinstance(method, type) and issubclass(method, Method):
        method = method()
    if isinstance(method, str):
        known = {kind.name: kind for kind in methods} | fitting
        if method not in known:
            raise InputError(f"there is no method {method!r} to {task}; {suggest(method, fitting)}")
        method = known[method]()
    if not isinstance(method, Method):
        raise InputError(f"expected a method or its name, not {method!r}; {suggest('', fitting)}")
    if not isinstance(method, ability) or not isinstance(model, method.covers):
        raise UnsupportedError(f"the method {method.name} cannot {task}; {suggest('', fitting)}")
    names = [entry.name for entry in fields(method)]
    for name in options:
        if name not in names:
            owners = [key for key, kind in fitting.items() if name in {entry.name for entry in fields(kind)}]
            advice = f"it is an option of {' and '.join(owners)}." if owners else suggest(name, [*names, "tolerance"])
            advice = "give the times to report as times=." if name == "t_eval" else advice
            raise InputError(f"the method {method.name} has no option {name!r}; {advice}")
    options = dict(options)
    if "relaxation" in names:
        options["relaxation"] = resolve(Relaxing, problem, options.get("relaxation", vars(method)["relaxation"]), {})
    return replace(method, **options)
