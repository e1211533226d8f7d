"""The parameter tables."""

import math

from odebound.errors import noted
from odebound.graph.node import Node, as_node, variable
from odebound.io.petab.priors import COLUMNS, Prior, prior_of
from odebound.io.petab.tables import File, Row, Table, by_id
from odebound.models.quantities import Range

_SCALES = {"lin": "linear", "log": "log", "log10": "log"}
_ESTIMATE = {"1": True, "1.0": True, "true": True, "0": False, "0.0": False, "false": False}


class Parameters:
    """By id: the `rows`, and the `values`, which are numbers or else the symbols of the estimated `ranges`."""

    def __init__(self, files: list[File], version: int):
        required = ("parameterId", "estimate", *["parameterScale"] * (version == 1))
        self.tables = [
            Table(x, required, ("lowerBound", "upperBound", "nominalValue", *COLUMNS[version])) for x in files
        ]
        self.rows, self._version = by_id(self.tables, "parameterId"), version
        self.values: dict[str, Node] = {}
        self.ranges: dict[str, Range] = {}
        self.nominal: dict[str, float] = {}
        self.priors: dict[str, Prior] = {}
        for name, row in self.rows.items():
            if row["estimate"].lower() not in _ESTIMATE:
                raise row.error("estimate", f"it must be {'1 or 0' if version == 1 else 'true or false'}.")
            estimated = _ESTIMATE[row["estimate"].lower()]
            self.values[name] = self._estimated(name, row) if estimated else as_node(row.number("nominalValue"))
        if version == 2 and self.priors:  # all others then have a uniform one
            flat = {
                name: (x.low, x.high) for name, x in self.ranges.items() if name not in self.priors and x.low < x.high
            }
            self.priors |= {name: Prior(ends, constant=math.log(ends[1] - ends[0])) for name, ends in flat.items()}
        idle = (x for x, row in self.rows.items() if x not in self.ranges and row[COLUMNS[version][0]])
        self.notes = [note for table in self.tables for note in table.notes]
        self.notes += noted("Priors of parameters that are not estimated do not count", idle)

    def _estimated(self, name: str, row: Row) -> Node:
        symbol, low, high = variable(name), row.number("lowerBound"), row.number("upperBound")
        if not 0 <= high - low < math.inf:
            raise row.error(
                "upperBound", f"it must be at least lowerBound, {low:g}, and within a double's reach of it."
            )
        scale = _SCALES[row.choice("parameterScale", _SCALES)] if self._version == 1 else None
        if scale == "log" and low < 0:
            raise row.error(
                "lowerBound", "a logarithmic scale has no negative numbers; raise it, or use the scale lin."
            )
        if prior := prior_of(row, self._version, symbol, (low, high)):
            self.priors[name], (low, high) = prior, prior.ends
        if not math.isnan(nominal := row.number("nominalValue", required=False)):
            self.nominal[name] = nominal
        self.ranges[name] = Range(low, high, scale=scale, guess=nominal if low <= nominal <= high else None)
        return symbol
