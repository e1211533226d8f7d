"""The operations from which a tape builds the proof of a root: a seed for Newton's method, points, balls and checks."""

from collections.abc import Sequence
from enum import IntEnum
from functools import cached_property
from typing import Any

from odebound.engines.native.machine import MachineCode
from odebound.engines.native.program import Program
from odebound.engines.native.routine import Vectors
from odebound.graph.custom import Custom
from odebound.graph.kernel import as_nodes
from odebound.graph.node import Node, as_node, build, variables

# POINT is the first operand's polynomial, without a remainder. BALL is zero, with a remainder that bounds both
# operands. INSIDE is zero, and undefined unless the first operand lies in the interior of the second, which is a ball.
Form = IntEnum("Form", "POINT BALL INSIDE", start=0)


class Recast(Custom):
    """Each object stands for a value of its own, so that no two balls cancel."""

    name = "a step in the proof of a root"

    def __init__(self, form: Form):
        self.form = form

    def __call__(self, a: Any, b: Any = 0.0) -> Node:
        return build(self, a, b)  # type: ignore[arg-type]


class Seeds:
    """Compiled point values of some operations, at the constant terms of their operands. They are never trusted."""

    def __init__(self, operations: Sequence[Custom], arity: int):
        self.operands, self.operations = variables("operand", arity), operations
        self.nodes = [build(Seed(self, k), *self.operands) for k in range(len(operations))]  # type: ignore[arg-type]

    @cached_property
    def code(self) -> MachineCode:
        """seed(memory) puts the values in place of the operands."""
        program = Program()
        with program.routine("seed", Vectors) as routine:
            routine.alias(self.operands, memory := routine.parameters[0])
            memory.write(as_nodes(as_node(operation.value(*self.operands)) for operation in self.operations))
        return program.compile()


class Seed(Custom):
    name = "a guess of a root"

    def __init__(self, seeds: Seeds, index: int):
        self.seeds, self.index = seeds, index
