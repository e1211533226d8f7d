"""What all models share: a box of variables, and named outputs that depend on them."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from odebound.arithmetic.domains import Restriction, restrictions
from odebound.engines.interface import Array
from odebound.errors import InputError, suggest
from odebound.graph.evaluate import dependents, ordered
from odebound.graph.node import Node, as_node, variable
from odebound.graph.number import Vector
from odebound.graph.steps import has_steps
from odebound.graph.trace import call, expressions
from odebound.models.algebraic import Algebraic
from odebound.models.conditions import Conditions
from odebound.models.quantities import (
    Control,
    Disturbance,
    Range,
    Role,
    Signal,
    Uncertain,
    Variable,
    as_number,
    as_range,
    ends_of,
    is_range,
    named_entries,
)


class Model:
    """The base of `ODE` and `Function`."""

    kind: ClassVar[str]  # for messages
    may_jump: ClassVar[bool] = False
    names: tuple[str, ...] = ()  # of the states
    states: tuple[Node, ...] = ()
    ranges: tuple[tuple[float, float], ...] = ()  # that the states are known to stay in
    algebraic: Algebraic | None = None  # the unknowns of a DAE, which are among the states
    files: tuple[Path, ...] = ()  # that it was read from
    notes: tuple[str, ...] = ()  # what its results must say of that

    def __init__(self, p: Any, span: tuple[float, float] | None = None):
        self.variables: tuple[Variable, ...] = ()
        self._taken: set[str] = set()
        self.definitions: dict[str, Node] = {}  # further names that users' functions may read from `x`
        self._attributes: set[str] = set()  # the entries that the rates read as attributes, if one is named like `T`
        self.controls: tuple[Signal, ...] = ()
        self.disturbances: tuple[Signal, ...] = ()
        self.parameters = {name: self._declare(name, entry, span) for name, entry in named_entries(p, "p").items()}

    def _declare(self, name: str, entry: Any, span: tuple[float, float] | None) -> Node:
        if isinstance(entry, Control):
            if span is None:
                raise self._timeless(name)
            times = entry.starts(name, span)
            stages = tuple(
                self._add(f"{name}[{k}]", entry.low, entry.high, Role.CHOSEN, guess=guess)
                for k, guess in enumerate(entry.guesses(entry.stages or len(times)))
            )
            self.controls += (Signal(name, variable(name), entry.low, entry.high, stages, times),)
            return self.controls[-1].node
        if isinstance(entry, Disturbance):
            self.disturbances += (Signal(name, variable(name), float(entry.low), float(entry.high)),)
            return self.disturbances[-1].node
        if isinstance(entry, Range | Uncertain):
            role = Role.UNCERTAIN if isinstance(entry, Uncertain) else Role.CHOSEN
            return self._add(name, entry.low, entry.high, role, scale=entry.scale, guess=entry.guess)
        if is_range(entry):
            return self._add(name, *as_range(entry, name), Role.CHOSEN)
        return as_node(as_number(entry, name))

    def _add(self, name: str, low: float, high: float, role: Role, **advice: Any) -> Node:
        if name in self._taken:
            raise InputError(f"the name {name!r} is used twice; rename one.")
        self._taken.add(name)
        self.variables += (Variable.of(name, low, high, role, **advice),)
        return self.variables[-1].node

    def _refuse_signals(self) -> None:
        for signal in self.disturbances:
            raise self._timeless(signal.name)

    def _timeless(self, name: str) -> InputError:
        return InputError(f"{name} varies in time, and {self.kind} has no time; give it a plain range.")

    @property
    def variable_names(self) -> tuple[str, ...]:
        return tuple(entry.name for entry in self.variables)

    @property
    def variable_nodes(self) -> tuple[Node, ...]:
        return tuple(entry.node for entry in self.variables)

    @property
    def ranged(self) -> tuple[Variable | Signal, ...]:
        """Everything that has a range."""
        return (*self.variables, *self.controls, *self.disturbances)

    @property
    def wide(self) -> list[int]:
        """The variables whose range is more than a point."""
        return [index for index, entry in enumerate(self.variables) if entry.low < entry.high]

    @property
    def box(self) -> tuple[Array, Array]:
        """The lower and the upper ends, as a batch of one: [variable, 1]."""
        return ends_of(self.variables)

    @property
    def p(self) -> Vector:
        """The argument `p` of users' functions."""
        return Vector.of(list(self.parameters.values()), list(self.parameters))

    @property
    def x(self) -> Vector:
        """The argument `x` of users' functions."""
        return Vector.of(self.states, self.names, self.definitions)

    def traced(self, function: Callable[..., Any], role: str, **arguments: Any) -> tuple[Node, ...]:
        """What a function of this model's quantities returns."""
        return self.checked(call(function, role, arguments), role)

    def several(self, function: Callable[..., Any], role: str, **arguments: Any) -> Any:
        """What a function returns that may give any number of values. It reads `x.T` as the rates do."""
        return call(function, role, arguments, count=1 if self._attributes else None)

    def checked(self, result: Any, role: str) -> tuple[Node, ...]:
        nodes = expressions(result, role, self.symbols)
        if not self.may_jump and has_steps(nodes):
            raise InputError(f"{role} jumps, and {self.kind} must be continuous; write it with min, max and abs.")
        return nodes

    @property
    def symbols(self) -> tuple[Node, ...]:
        """Every node that an expression of this model may use."""
        return (*self.variable_nodes, *self.states, *(signal.node for signal in (*self.controls, *self.disturbances)))

    @property
    def conditions(self) -> Conditions:
        return Conditions(None, ())

    @property
    def expressions(self) -> tuple[Node, ...]:
        """The graphs that define the states."""
        return ()

    @property
    def unconditional(self) -> tuple[Node, ...]:
        """Those of them that every solution evaluates."""
        return self.expressions

    def fixed_restrictions(self, *others: Node) -> list[Restriction]:
        """The restricted operands of those graphs, and of any others, that depend on the box's variables alone."""
        order = ordered(graphs := (*self.unconditional, *others))
        moving = dependents(order, {node for node in order if node.operation == "variable"} - {*self.variable_nodes})
        return [entry for entry in restrictions(graphs) if entry.node not in moving]

    def at_end(self, nodes: Sequence[Node]) -> list[Node]:
        """Expressions as they stand at the final time: in variables, states and disturbances alone."""
        return list(nodes)

    def in_order(self, result: Any, role: str, default: Any = None) -> Any:
        """A result with an entry for each state; a dictionary is put in the order of the states."""
        if not isinstance(result, Mapping):
            return result
        for name in result:
            if name not in self.names:
                raise InputError(f"{role} names {name!r}, which is no state; {suggest(str(name), self.names)}")
        if default is None and (missing := [name for name in self.names if name not in result]):
            raise InputError(f"{role} has no entry for {missing[0]!r}; add one.")
        return [result.get(name, default) for name in self.names]

    def named(self, point: Array) -> dict[str, Any]:
        """A point of the box by name, with a list for each control."""
        values: dict[str, Any] = dict(zip(self.variable_names, point.tolist(), strict=True))
        for control in self.controls:
            values[control.name] = [values.pop(stage.name) for stage in control.stages]
        return {name: values[name] for name in (*self.parameters, *self.variable_names) if name in values}

    def points(self, given: Any) -> Array:
        """One point, or many as [point, variable], or values by name with the midpoint for the rest."""
        lower, upper = (end[:, 0] for end in self.box)
        names = self.variable_names
        try:
            if isinstance(given, Mapping):
                values = dict(zip(names, 0.5 * lower + 0.5 * upper, strict=True)) | self._by_variable(given)
                points = np.stack(np.broadcast_arrays(*values.values()), axis=-1) if values else np.empty(0)
            else:
                points = np.atleast_1d(np.asarray(given, float))
        except InputError:
            raise
        except (TypeError, ValueError):
            raise InputError(f"a point must be made of numbers, not {given!r}.") from None
        if points.ndim > 2 or points.shape[-1] != len(names):
            raise InputError(
                f"a point needs {len(names)} values ({', '.join(names)}), and many points the shape "
                f"[point, {len(names)}]; this has the shape {list(points.shape)}."
            )
        # Stored by variable, as kernels take them; NumPy is slow along a short last axis.
        points = np.asfortranarray(points)
        rows = np.atleast_2d(points)
        if np.all((lower <= rows.min(axis=0, initial=np.inf)) & (rows.max(axis=0, initial=-np.inf) <= upper)):
            return points
        *where, index = np.argwhere(~((lower <= points) & (points <= upper)))[0]
        raise InputError(
            f"{names[index]} = {points[(*where, index)]:.17g} is outside [{lower[index]:g}, {upper[index]:g}]; "
            "give a point inside the box of the ranges."
        )

    def _by_variable(self, given: Mapping[str, Any]) -> dict[str, Array]:
        values: dict[str, Array] = {}
        controls = {control.name: control for control in self.controls}
        for name, value in given.items():
            if name in controls:
                stages, array = controls[name].stages, np.atleast_1d(np.asarray(value, float))
                if array.shape[-1] not in (1, len(stages)):
                    raise InputError(f"{name} has {len(stages)} stages; give one value, or one for each.")
                values |= {stage.name: array[..., k % array.shape[-1]] for k, stage in enumerate(stages)}
            elif name in self.variable_names:
                values[name] = np.asarray(value, float)
            else:
                raise InputError(f"there is no range named {name!r}; {suggest(str(name), self.variable_names)}")
        return values
