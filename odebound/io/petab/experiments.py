"""The condition and experiment tables: which ids change, to what, and when."""

import math
from typing import NamedTuple

from odebound.errors import noted, suggest
from odebound.io.petab.files import Files
from odebound.io.petab.tables import Row, Table, by_id


class Change(NamedTuple):
    """Its target and its value are in the row. Version 1 has the target as the header."""

    target: str
    row: Row
    target_column: str
    value_column: str


class Period(NamedTuple):
    time: float  # at which it starts; -inf for a pre-equilibration
    changes: list[Change]


class Experiments:
    """`conditions` holds the changes of each. Version 1 has an experiment for each pair of conditions that is used."""

    def __init__(self, files: Files):
        self._version, self._used = files.version, set[str]()
        self.conditions: dict[str, list[Change]] = {}
        self.periods: dict[str, list[Period]] = {}
        self._members: dict[str, list[str]] = {}  # the conditions of each experiment
        self._tables: list[Table] = []
        (self._read_version_1 if files.version == 1 else self._read_version_2)(files)

    def _read_version_1(self, files: Files) -> None:
        tables = [Table(file, ["conditionId"], None) for file in files.tables["condition"]]
        for name, row in by_id(tables, "conditionId").items():
            targets = (x for x in row.table.header if x not in ("conditionId", "conditionName") and row[x])
            self.conditions[name] = [Change(target, row, target, target) for target in targets]

    def _read_version_2(self, files: Files) -> None:
        changing = [Table(file, ("conditionId", "targetId", "targetValue")) for file in files.tables["condition"]]
        for row in (row for table in changing for row in table.rows):
            change = Change(row.identifier("targetId"), row, "targetId", "targetValue")
            self.conditions.setdefault(row.identifier("conditionId"), []).append(change)
        timing = [Table(file, ("experimentId", "time", "conditionId")) for file in files.tables["experiment"]]
        stated: dict[str, dict[float, list[Change]]] = {"": {0.0: []}}
        for row in (row for table in timing for row in table.rows):
            if (time := row.time()) == math.inf:
                raise row.error("time", "a period cannot start at inf; give a finite time, or -inf to pre-equilibrate.")
            changes = stated.setdefault(name := row.identifier("experimentId"), {}).setdefault(time, [])
            changes += self._condition(row, "conditionId") if row["conditionId"] else []
            self._members.setdefault(name, []).append(row["conditionId"])
        for name, periods in stated.items():
            periods |= {} if max(periods) > -math.inf else {0.0: []}
            self.periods[name] = [Period(time, periods[time]) for time in sorted(periods)]
        self._tables = changing + timing

    def _condition(self, row: Row, column: str) -> list[Change]:
        if (name := row[column]) not in self.conditions:
            raise row.error(column, f"there is no condition {name!r}; {suggest(name, self.conditions)}")
        return self.conditions[name]

    def of(self, row: Row) -> str:
        """The name of a measurement's experiment."""
        if self._version == 2:
            if (name := row["experimentId"]) not in self.periods:
                raise row.error("experimentId", f"there is no experiment {name!r}; {suggest(name, self._members)}")
        else:
            columns = {-math.inf: "preequilibrationConditionId"} if row["preequilibrationConditionId"] else {}
            columns[0.0] = "simulationConditionId"
            name = ".".join(members := [row[column] for column in columns.values()])
            self.periods[name] = [Period(time, self._condition(row, column)) for time, column in columns.items()]
            self._members[name] = members
        self._used.add(name)
        return name

    @property
    def notes(self) -> list[str]:
        """Once all measurements have been read."""
        used = {condition for name in self._used for condition in self._members.get(name, ())}
        idle = [x for x in self._members if x not in self._used] + [x for x in self.conditions if x not in used]
        return [*(x for table in self._tables for x in table.notes), *noted("Without measurements, and not used", idle)]
