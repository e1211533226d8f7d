"""What the parts of the native integrator share: its parameters and its working memory."""

from collections.abc import Collection
from enum import IntEnum
from typing import Any

import numpy as np

from odebound.engines.native.routine import Index, Indices, Input, Output, Position, Routine, Table, Value
from odebound.graph.node import Node
from odebound.graph.scalar import Scalar
from odebound.methods.taylor.memory import Memory, Model
from odebound.methods.taylor.remainders import Arithmetic
from odebound.methods.taylor.tape import Header

PARAMETERS: dict[str, type[Value]] = {
    "integers": Indices,  # the tape of the model
    "numbers": Table,
    "jacobian_integers": Indices,  # the tape of its Jacobian, with polynomials in time alone
    "jacobian_numbers": Table,
    "plan": Indices,
    "jumps": Indices,  # a `JumpPlan` for each
    "pattern": Indices,  # [entry, (row, column)] of the Jacobian of the rates, and then of each jump's
    "monomials": Indices,  # for each parameter, its variable's monomial, or 0
    "sources": Indices,  # [point, symbol]: the parameter that a symbol stands for from that time on
    "levels": Table,  # [point, symbol]: what is added to that parameter; one of the two is zero
    "schedule": Indices,  # [point, (whether symbols change, the row of observations or -1)]
    "watched": Indices,  # [point, constraint]: whether it must hold until the next point
    "firing": Indices,  # [point, jump]: whether it happens there, before anything is observed
    "times": Table,
    "scales": Table,  # [state, Scale]
    "targets": Table,  # [row, output, (low, high, weight)]
    "bernstein": Table,
    "settings": Table,
    "parameters": Input,  # [parameter, (centre, radius as a variable, radius as a remainder)]
    "start": Input,  # of a solve that resumes; this and `end` are laid out in resuming.py
    "ranges": Output,  # [row, output, (lower, upper, inner lower, inner upper)]
    "models": Output,  # [row, output, (coefficients, remainder)], if the plan keeps them
    "path": Output,  # [constraint, (upper, lower)] bounds of its greatest value over time
    "curvature": Output,  # [monomial]: the scaled sizes of the states' coefficients, summed over the steps
    "last": Output,  # [state, (lower, upper)] at the time reached
    "ending": Output,  # the time reached, and the steps tried
    "end": Output,
}
Plan = IntEnum(
    "Plan", "STATES SYMBOLS POINTS ENTRIES START RATE OBSERVE WATCH GUARD JACOBIAN GUARDS JUMPS KEEP", start=0
)
JumpPlan = IntEnum("JumpPlan", "SECTION JACOBIAN ENTRIES FIRST_ENTRY", start=0)
Setting = IntEnum("Setting", "TOLERANCE SHARE STEPS CEILING CUTOFF LEVEL GIVE_UP TURN START END", start=0)
# KINK is a time that steps must end at. CREDIT is how many more very short steps the lane may take.
# A lane that resumes stops at UNTIL, or after some DOUBTS about a guard.
Lane = IntEnum("Lane", "TIME STEP ALIVE TAKEN GROWTH ERROR VALID MISFIT SLOW KINK CREDIT UNTIL DOUBTS", start=0)


Scale = IntEnum("Scale", "PEAK FLOOR SWING", start=0)


def tolerated(size: Any, swing: Any) -> Any:
    """What a tolerance is a part of. Far from its origin, a state is measured by its swing, if rounding allows."""
    return np.minimum(size, 10 * swing + 1e-5 * size)


class Frame:
    """The solution lies within `box` of the polynomials in `state`, and the difference also in an ellipsoid."""

    further_parameters: Collection[str] = ()

    def __init__(self, routine: Routine, arithmetic: Arithmetic, lowest: Routine):
        self.routine, self.arithmetic, self._lowest = routine, arithmetic, lowest
        self.given: dict[str, Any] = dict(zip((*PARAMETERS, *self.further_parameters), routine.parameters, strict=True))
        self.main = Memory.allocated(routine, self.given["integers"], self.given["numbers"])
        self.jacobian = Memory.allocated(routine, self.given["jacobian_integers"], self.given["jacobian_numbers"])
        self.memories: tuple[Memory, ...] = (self.main, self.jacobian)
        self.count, self.symbols = self.plan(Plan.STATES), self.plan(Plan.SYMBOLS)
        self.size, self.orders = self.main.size, self.main.header(Header.ORDERS)
        self.state, self.curvature = routine.local(self.count * self.size), routine.local(self.size)
        self.box, self.ellipsoid = routine.local(self.count), routine.local(self.count * self.count)
        self._lane, self._pair = routine.local(len(Lane)), routine.local(2)

    def plan(self, entry: Plan) -> Index:
        found: Index = self.given["plan"][int(entry)]
        return found

    def jump_plan(self, jump: Index, entry: JumpPlan) -> Index:
        found: Index = self.given["jumps"][jump * len(JumpPlan) + int(entry)]
        return found

    def setting(self, entry: Setting) -> Node:
        found: Node = self.given["settings"][int(entry)]
        return found

    def __getitem__(self, entry: Lane) -> Node:
        return self._lane[int(entry)]

    def __setitem__(self, entry: Lane, value: Any) -> None:
        self._lane[int(entry)] = value

    def scale(self, state: Index, which: Scale) -> Scalar:
        found: Scalar = self.given["scales"][len(Scale) * state + int(which)]
        return found

    def clock(self, memory: Memory) -> Model:
        return memory.moving(self.symbols, 0)

    def series(self, memory: Memory, state: Position) -> Model:
        return memory.moving(self.symbols, state + 1)

    def measure(self, memory: Memory, model: Model, orders: Position) -> None:
        self.routine.call(self.arithmetic.measure, *memory.arguments, model.offset, orders)

    def run(self, memory: Memory, section: Plan, orders: Position, moving: bool = True) -> None:
        self.routine.call(self.arithmetic.run, *memory.arguments, memory.part(self.plan(section), moving), orders)

    def lowest(self, polynomial: Any, sign: int) -> tuple[Node, Node]:
        """A lower bound of sign * polynomial, and a value that it takes."""
        self.routine.call(self._lowest, *self.main.arguments, polynomial, sign, self._pair)
        return self._pair[0], self._pair[1]
