"""The variables of a fit that no rate reads and that have a closed form: noise levels, scales and offsets."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from odebound.arithmetic.smoothness import variables_of
from odebound.graph.evaluate import ordered
from odebound.graph.node import Node, as_node, build
from odebound.models.problem import Problem

Affine = dict[Node | None, Node]  # the factor of each variable, and under None the rest


def affine(node: Node, unknowns: Collection[Node]) -> Affine | None:
    """An expression as a sum of multiples of the unknowns, if its operations show that it is one."""
    forms: dict[Node, Affine] = {}  # of the nodes that hold an unknown
    for part in ordered([node]):
        held = [x in forms for x in part.operands]
        if part in unknowns:
            forms[part] = {part: as_node(1.0)}
        elif not any(held):
            continue
        elif part.operation in ("add", "subtract"):
            first, second = (forms.get(x, {None: x}) for x in part.operands)
            forms[part] = {k: build(part.operation, first.get(k, 0.0), second.get(k, 0.0)) for k in first | second}
        elif part.operation == "negative":
            forms[part] = {key: -factor for key, factor in forms[part.operands[0]].items()}
        elif (part.operation == "multiply" and not all(held)) or (part.operation == "divide" and not held[1]):
            inner, other = part.operands if held[0] else part.operands[::-1]
            forms[part] = {key: build(part.operation, factor, other) for key, factor in forms[inner].items()}
        else:
            return None
    return forms.get(node, {None: node})


def static_variables(problem: Problem) -> list[int]:
    """Those with a range that no state depends on."""
    model = problem.model
    dynamic = variables_of(*model.expressions, *(model.algebraic.equations if model.algebraic else ()))
    dynamic |= {stage for control in model.controls for stage in control.stages}
    return [k for k in model.wide if model.variable_nodes[k] not in dynamic]


class Level(NamedTuple):
    """A noise that is `rest + factor * variable`, for a variable that nothing else reads."""

    variable: int
    noise: int
    factor: float
    rest: float


def noise_levels(problem: Problem) -> list[Level]:
    fit, nodes = problem.fit, problem.model.variable_nodes
    if fit is None or not fit.noises:
        return []
    others = [*fit.outputs, *(entry.residual for entry in (*problem.constraints, *problem.always))]
    taken = variables_of(*others, *([] if problem.terminal is None else [problem.terminal]))
    reads, found = [variables_of(noise) for noise in fit.noises], []
    for k in static_variables(problem):
        users = [index for index, read in enumerate(reads) if nodes[k] in read]
        if nodes[k] not in taken and len(users) == 1 and (form := affine(fit.noises[users[0]], {nodes[k]})):
            factor, rest = form[nodes[k]].value, form.get(None, as_node(0.0)).value
            if factor and rest is not None:
                found.append(Level(k, users[0], factor, rest))
    return found


def scaled_outputs(problem: Problem) -> dict[int, Affine]:
    """The measured outputs that are affine in scales and offsets, by their column.

    Under a logarithm only a lone factor counts, since that becomes an offset. No variable counts in both ways.
    """
    fit, nodes = problem.fit, problem.model.variable_nodes
    if fit is None:
        return {}
    reads, unknowns = [variables_of(output) for output in fit.outputs], set[Node]()
    for node in (nodes[k] for k in static_variables(problem)):
        users = [column for column, read in enumerate(reads) if node in read]
        forms = [affine(fit.outputs[column], unknowns | {node}) for column in users]
        logged = {fit.transforms[column] != "none" for column in users}
        normal = not fit.laplace[np.isin(fit.columns, users)].any()
        if normal and len(logged) == 1 and all(form and (logged == {False} or len(form) == 1) for form in forms):
            unknowns.add(node)
    found = {k: affine(output, unknowns) for k, output in enumerate(fit.outputs) if reads[k] & unknowns}
    return {column: form for column, form in found.items() if form}
