"""Small SBML models, built with libsbml. Formulas are in its infix syntax."""

import libsbml


def formula(text, model=None):
    tree = libsbml.parseL3FormulaWithModel(str(text), model) if model else libsbml.parseL3Formula(str(text))
    assert tree is not None, libsbml.getLastParseL3Error()
    return tree


def with_attributes(element, **attributes):
    for name, value in attributes.items():
        assert value is None or getattr(element, f"set{name[0].upper()}{name[1:]}")(value) == 0, name
    return element


def _add_reaction(model, name, reactants, products, law, local=None, **attributes):
    """Each side maps species to a number, or to a pair of an id and a number."""
    reaction = with_attributes(model.createReaction(), id=name, reversible=False, **attributes)
    for side, create in ((reactants, reaction.createReactant), (products, reaction.createProduct)):
        for species, count in side.items():
            label, count = count if isinstance(count, tuple) else (None, count)
            entry = with_attributes(create(), species=species, stoichiometry=count, id=label)
            entry.setConstant(label is None)
    if law is not None:
        (kinetics := reaction.createKineticLaw()).setMath(formula(law))  # looking ids up would take long
        for key, value in (local or {}).items():
            create = kinetics.createLocalParameter if model.getLevel() > 2 else kinetics.createParameter
            with_attributes(create(), id=key, value=value)


def _add_event(model, when, values, priority=None, initial=True, persistent=True, early=True, delay=None):
    event = with_attributes(model.createEvent(), useValuesFromTriggerTime=early)
    (trigger := event.createTrigger()).setMath(formula(when, model))
    trigger.setInitialValue(initial)
    trigger.setPersistent(persistent)
    for create, text in ((event.createPriority, priority), (event.createDelay, delay)):
        if text is not None:
            create().setMath(formula(text, model))
    for name, text in values.items():
        with_attributes(event.createEventAssignment(), variable=name, math=formula(text, model))


def fill(
    model,
    *,
    compartments=None,
    species=None,
    parameters=None,
    reactions=None,
    functions=None,
    initial=None,
    rules=None,
    rates=None,
    algebraic=(),
    events=(),
    constraints=(),
    varying=(),
):
    """A species is its concentration in the first compartment, or its attributes. `varying` ids are not constant."""
    compartments = compartments or {"cell": 1}
    varying = {*varying, *(rules or ()), *(rates or ()), *(name for event in events for name in event["values"])}
    for name, text in (functions or {}).items():
        with_attributes(model.createFunctionDefinition(), id=name, math=formula(text))
    for name, size in compartments.items():
        with_attributes(model.createCompartment(), id=name, size=size, constant=name not in varying)
    for name, given in (species or {}).items():
        usual = {"compartment": next(iter(compartments)), "constant": False}
        usual |= {"hasOnlySubstanceUnits": False, "boundaryCondition": False}
        given = given if isinstance(given, dict) else {"initialConcentration": given}
        with_attributes(model.createSpecies(), id=name, **usual | given)
    for name, value in (parameters or {}).items():
        with_attributes(model.createParameter(), id=name, value=value, constant=name not in varying)
    for name, parts in (reactions or {}).items():
        _add_reaction(model, name, *parts)
    for name, text in (initial or {}).items():
        with_attributes(model.createInitialAssignment(), symbol=name, math=formula(text, model))
    for create, texts in ((model.createAssignmentRule, rules), (model.createRateRule, rates)):
        for name, text in (texts or {}).items():
            with_attributes(create(), variable=name, math=formula(text, model))
    for create, texts in ((model.createAlgebraicRule, algebraic), (model.createConstraint, constraints)):
        for text in texts:
            create().setMath(formula(text, model))
    for event in events:
        _add_event(model, **event)
    return model


def document(level=(3, 2), **parts):
    found = libsbml.SBMLDocument(*level)
    fill(with_attributes(found.createModel(), id="model"), **parts)
    return found


def saved(found, path):
    path.write_text(libsbml.writeSBMLToString(found), "utf-8")
    return path


def written(folder, name="model.xml", **parts):
    return saved(document(**parts), folder / name)


def network_of(count):
    """The parts of a ring of enzymatic steps, with twice as many reactions as species."""
    names = [f"S{k}" for k in range(count)]
    reactions = {}
    for k, (a, b) in enumerate(zip(names, [*names[1:], names[0]], strict=True)):
        reactions[f"forward{k}"] = {a: 1}, {b: 1}, f"cell * v * {a} / (K + {a})", {"v": 1 + k % 3}
        reactions[f"back{k}"] = {b: 1}, {a: 1}, f"cell * k * {b}", {"k": 0.1}
    return {"species": dict.fromkeys(names, 1), "parameters": {"K": 2}, "reactions": reactions}
