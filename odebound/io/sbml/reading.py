"""A libsbml model to a `Network`."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import libsbml

from odebound.errors import InputError
from odebound.graph.node import Node, as_node, variable
from odebound.io.places import at
from odebound.io.sbml.files import flat_document
from odebound.io.sbml.mathematics import Mathematics, condition, number
from odebound.io.sbml.network import Network, StatedEvent
from odebound.io.sbml.submodels import LOCAL

MOST_IDS = 100_000


def read(path: Path) -> Network:
    document, files = flat_document(path)
    network = _Reader(document.getModel()).network
    network.files = files
    if document.getPlugin("fbc") is not None:
        network.notes.append("What the package fbc states is not used.")
    return network


def _math(element: Any) -> Any:
    """Level 3 lets an element have no mathematics, and it then has no effect."""
    return None if element is None else element.getMath()


def _listed(names: list[str]) -> str:
    return ", ".join(names[:5]) + ", ..." * (len(names) > 5)


class _Reader:
    def __init__(self, model: Any):
        self._model, self.network = model, Network(model.getName() or model.getId())
        functions = {entry.getId(): entry for entry in model.getListOfFunctionDefinitions()}
        self._mathematics = Mathematics(self.network, functions)
        self._constants: set[str] = set()
        self._ones: list[str] = []  # the ids that are taken as one if nothing gives them a value
        self._declare_all()
        self._read_species()
        self._read_reactions()
        self._read_rules()
        for index, event in enumerate(model.getListOfEvents()):
            name = event.getId() or f"event{index + 1}"
            with at(f"the event {name}"):
                self._read_event(event, name)
        for index, entry in enumerate(model.getListOfConstraints()):
            if (tree := _math(entry)) is not None:
                with at(f"constraint {index + 1}"):
                    self.network.constraints[libsbml.formulaToL3String(tree)] = condition(self._mathematics(tree))
        self._assume_ones()

    def _number(self, tree: Any, local: Mapping[str, Node] = {}) -> Node:
        return number(self._mathematics(tree, local))

    def _declare(self, name: str, kind: str, value: float | None = None, constant: bool = True) -> Node:
        network = self.network
        if name in network.symbols:
            raise InputError(f"the id {name!r} is used twice; rename one.")
        if len(network.symbols) >= MOST_IDS:
            raise InputError(f"a model may have at most {MOST_IDS:,} ids.")
        network.symbols[name], network.kinds[name] = variable(name), kind
        if value is not None and not math.isnan(value):
            network.values[name] = as_node(value)
            network.has_infinity |= math.isinf(value)
        if constant:
            self._constants.add(name)
        else:
            network.inconstant.append(name)
        return network.symbols[name]

    def _declare_all(self) -> None:
        model = self._model
        for x in model.getListOfSpecies():
            self._declare(x.getId(), "species", constant=x.getConstant())
        for x in model.getListOfCompartments():
            self._declare(x.getId(), "compartment", x.getSize() if x.isSetSize() else None, x.getConstant())
            self._ones += [x.getId()] * (x.getSpatialDimensionsAsDouble() != 0)
        for x in model.getListOfParameters():
            self._declare(x.getId(), "parameter", x.getValue() if x.isSetValue() else None, x.getConstant())
        for reaction in model.getListOfReactions():
            self._declare(reaction.getId(), "reaction")
            for x in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
                if x.isSetId() and model.getLevel() > 2:
                    self._declare(x.getId(), "stoichiometry", x.getStoichiometry(), x.getConstant())
                    self._ones.append(x.getId())

    def _read_species(self) -> None:
        network = self.network
        flat = {x.getId() for x in self._model.getListOfCompartments() if x.getSpatialDimensionsAsDouble() == 0}
        for species in self._model.getListOfSpecies():
            name, place = species.getId(), species.getCompartment()
            if network.kinds.get(place) != "compartment":
                raise InputError(f"the species {name} is in {place!r}, which is no compartment.")
            network.boundary |= {name} if species.getBoundaryCondition() else set()
            if is_concentration := not species.getHasOnlySubstanceUnits() and place not in flat:
                network.sizes[name] = place
            if species.isSetInitialAmount() and species.isSetInitialConcentration():
                raise InputError(f"the species {name} has both an initial amount and a concentration; keep one.")
            if species.isSetInitialAmount() and not math.isnan(value := species.getInitialAmount()):
                (network.amounts if is_concentration else network.values)[name] = as_node(value)
            elif species.isSetInitialConcentration() and not math.isnan(value := species.getInitialConcentration()):
                network.values[name] = as_node(value if is_concentration else value * network.symbols[place])

    def _read_reactions(self) -> None:
        model, network, idle, fixed = self._model, self.network, list[str](), dict[str, None]()
        species = {entry.getId(): entry for entry in model.getListOfSpecies()}
        for reaction in model.getListOfReactions():
            with at(f"the reaction {(name := reaction.getId())}"):
                if reaction.isSetFast() and reaction.getFast():
                    raise InputError("it is a fast reaction, which is not supported; give it a large rate constant.")
                idle += [name] * (_math(reaction.getKineticLaw()) is None)
                network.rules[name] = self._kinetic_law(reaction.getKineticLaw(), name)
                for sign, entries in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
                    for entry in entries:
                        if (changed := entry.getSpecies()) not in species:
                            raise InputError(f"{changed!r} is no species.")
                        if changed in self._constants and changed not in network.boundary:
                            fixed[changed] = None
                        elif changed not in network.boundary:
                            flow = sign * self._stoichiometry(entry, name) * network.symbols[name]
                            network.flows[changed] = network.flows.get(changed, 0.0) + flow
        for name in network.flows:
            if factor := species[name].getConversionFactor() or model.getConversionFactor():
                with at(f"the conversion factor of {name}"):
                    network.flows[name] *= self._mathematics.symbol(factor)
        if idle:
            network.notes.append(f"Reactions without a kinetic law have the rate zero: {_listed(idle)}.")
        if fixed:
            network.notes.append(f"Reactions do not change species that are constant: {_listed([*fixed])}.")

    def _kinetic_law(self, law: Any, reaction: str) -> Node:
        if _math(law) is None:
            return as_node(0.0)
        local = {}
        for entry in map(law.getParameter, range(law.getNumParameters())):
            if entry.getId() in local:
                raise InputError(f"the local id {entry.getId().removesuffix(LOCAL)!r} is used twice; rename one.")
            name = f"{reaction}_{entry.getId().removesuffix(LOCAL)}"
            value = entry.getValue() if entry.isSetValue() else None
            while name in self.network.symbols:
                name += "_"
            local[entry.getId()] = self._declare(name, "local parameter", value)
        return self._number(law.getMath(), local)

    def _stoichiometry(self, entry: Any, reaction: str) -> Node:
        if entry.isSetStoichiometryMath() and (tree := _math(entry.getStoichiometryMath())) is not None:
            return self._number(tree)
        if self.network.kinds.get(entry.getId()) == "stoichiometry":
            return self.network.symbols[entry.getId()]
        if math.isnan(value := entry.getStoichiometry()):
            self.network.notes.append(f"{entry.getSpecies()} has no stoichiometry in {reaction}, so that is one.")
            return as_node(1.0)
        return as_node(as_node(value) / entry.getDenominator())  # libsbml keeps a rational stoichiometryMath so

    def _target(self, name: str, *taken: Mapping[str, Any], in_time: bool = True) -> str:
        """An id that a rule or an assignment sets."""
        self._mathematics.symbol(name)
        if any(name in others for others in (*taken, self.network.rules)):
            raise InputError(f"{name} is determined twice; keep one of the two.")
        if in_time and name in self._constants:
            raise InputError(f'{name} is declared constant; give it constant="false".')
        return name

    def _read_rules(self) -> None:
        network, assigned = self.network, dict[str, Node]()
        for index, rule in enumerate(self._model.getListOfRules()):
            name = rule.getVariable()
            if (tree := _math(rule)) is None:
                continue
            with at(f"the rule for {name}" if name else f"rule {index + 1}"):
                if rule.isAlgebraic():
                    network.equations.append(self._number(tree))
                else:
                    rules = network.rate_rules if rule.isRate() else network.rules
                    rules[self._target(name, network.flows, network.rate_rules)] = self._number(tree)
        for entry in self._model.getListOfInitialAssignments():
            if (tree := _math(entry)) is not None:
                with at(f"the initial assignment of {entry.getSymbol()}"):
                    assigned[self._target(entry.getSymbol(), assigned, in_time=False)] = self._number(tree)
        network.values |= assigned
        network.amounts = {name: x for name, x in network.amounts.items() if name not in assigned}

    def _read_event(self, event: Any, name: str) -> None:
        if (tree := _math(trigger := event.getTrigger())) is None:
            return
        if (delay := _math(event.getDelay())) is not None and self._number(delay).value != 0:
            raise InputError("it has a delay, and delays are not supported; add the delay to the time of its trigger.")
        values: dict[str, Node] = {}
        for entry in event.getListOfEventAssignments():
            if (value := _math(entry)) is not None:
                values[self._target(entry.getVariable(), values)] = self._number(value)
        priority = None if (rank := _math(event.getPriority())) is None else self._number(rank)
        flags = trigger.getInitialValue(), trigger.getPersistent(), event.getUseValuesFromTriggerTime()
        if values:
            self.network.events.append(StatedEvent(name, condition(self._mathematics(tree)), values, priority, *flags))

    def _assume_ones(self) -> None:
        network = self.network
        solved = network.inconstant if network.equations else ()
        names = [x for x in self._ones if x not in network.values and x not in network.rules and x not in solved]
        network.values |= dict.fromkeys(names, as_node(1.0))
        if names:
            network.notes.append(f"The model gives no value to {_listed(names)}, so each is taken as one.")
