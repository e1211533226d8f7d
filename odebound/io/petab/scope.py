"""What the ids of the tables stand for in one model."""

from collections.abc import Collection, Mapping
from functools import cache

from odebound.errors import InputError, suggest
from odebound.graph.node import Node, variable
from odebound.io.petab.formulas import parsed
from odebound.io.petab.parameters import Parameters
from odebound.io.petab.tables import File, Row
from odebound.io.places import at
from odebound.io.sbml.importing import read_network
from odebound.io.sbml.meanings import Meanings
from odebound.io.sbml.network import Changes, Network


def _model_id(network: Network, stated: str) -> str:
    """A local parameter is written as its reaction, a point and its own id."""
    name = stated.replace(".", "_")
    while "." in stated and network.kinds.get(name, "local parameter") != "local parameter":
        name += "_"
    return name


class Scope:
    """Parameters that only the tables have join the network. `values` has those of the tables, by its ids."""

    def __init__(self, file: File, parameters: Parameters, mapping: Mapping[str, Row]):
        with at(file.name):
            self.network = network = read_network(file.path)
        self.name, self.unchanged = file.name, cache(self._unchanged)
        stated = {name: _model_id(network, row["modelEntityId"]) for name, row in mapping.items()}
        self.aliases = {name: own for name, own in stated.items() if own in network.symbols}
        for name in (name for name, own in self.aliases.items() if name != own and name in network.symbols):
            raise mapping[name].error("petabEntityId", f"the model has an id {name} of its own; choose another.")
        self.values: dict[str, Node] = {}
        for name, row in parameters.rows.items():
            own = self.declared(name)
            if own in network.rules or network.kinds[own] == "species":
                what = "a species; set it by a condition" if own not in network.rules else "computed by the model"
                raise row.error("parameterId", f"{name} is {what}, and leave it out here.")
            if own in self.values:
                raise row.error("parameterId", f"another row is about the model's {own} too; keep one.")
            self.values[own] = parameters.values[name]

    def own_id(self, name: str) -> str:
        """The network's id for one of the tables."""
        return self.aliases.get(name, name)

    def declared(self, name: str) -> str:
        """The network's id, which is made if there is none."""
        if (own := self.own_id(name)) not in self.network.symbols:
            self.network.symbols[own], self.network.kinds[own] = variable(own), "parameter"
        return own

    def has(self, name: str) -> bool:
        return name in self.aliases or name in self.network.symbols

    def symbol(self, name: str, others: Collection[str] = ()) -> Node:
        if self.has(name):
            return self.network.symbols[self.own_id(name)]
        if name == "time":
            return self.network.time
        hint = suggest(name, [*others, *self.aliases, *self.network.symbols])
        raise InputError(f"{name!r} is neither in the model nor in the parameter table; {hint}")

    def formula(self, row: Row, column: str) -> Node:
        with row.at(column):
            return parsed(row[column], self.symbol)

    def _unchanged(self, start: float) -> Meanings:
        """Under no condition."""
        return Meanings(self.network, start, Changes(self.values))
