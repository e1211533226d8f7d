"""The further parameters of the integrator for a model with signals.

The *coordinates* of the rates are the states, followed by the steady symbols. A *source* drives the error: a signal, or
the product of the deviations of two coordinates.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import IntEnum

from odebound.engines.native.routine import Index, Indices, Position, Value
from odebound.methods.taylor.frame import Frame, Plan
from odebound.methods.taylor.memory import Memory, Model

FURTHER: dict[str, type[Value]] = {
    "layout": Indices,
    "signals": Indices,  # [symbol]: whether it is one
    "factors": Indices,  # [source, 2]: its coordinates; a signal has the same one twice
    "lists": Indices,  # where the derivatives start: of each source, then of each output and of each constraint
    "derivatives": Indices,  # [entry, (state, section, output of the section)]
}
# Sources are listed as the signals, the products of two different states, and the other products; the first three
# entries say where each kind ends. Then come the blocks of generators that are kept, and sections of the Jacobian's
# tape. SECOND_ORDER is zero if the products were too many to be listed.
Layout = IntEnum("Layout", "SIGNALS PAIRS SOURCES BLOCKS INPUTS CURVATURES OUTPUTS RESIDUALS SECOND_ORDER", start=0)


class DisturbedFrame(Frame):
    further_parameters = tuple(FURTHER)
    sharpen: Callable[[Plan], None]  # follows each reading of the outputs or the constraints

    def layout(self, entry: Layout) -> Index:
        found: Index = self.given["layout"][int(entry)]
        return found

    def factors(self, source: Index) -> tuple[Index, Index]:
        return self.given["factors"][2 * source], self.given["factors"][2 * source + 1]

    @contextmanager
    def derivatives(self, which: Index) -> Iterator[tuple[Index, Index, Model]]:
        """Loop over one list: each entry's number, its state, and its model."""
        lists, listed = self.given["lists"], self.given["derivatives"]
        with self.routine.count(lists[which + 1], lists[which]) as entry:
            yield entry, listed[3 * entry], self.jacobian.output(listed[3 * entry + 1], listed[3 * entry + 2])

    def propagate(self, memory: Memory, section: Index, moving: bool = True) -> None:
        self.routine.call(self.arithmetic.propagate, *memory.arguments, memory.part(section, moving))

    def run_slopes(self, section: Index, orders: Position) -> None:
        self.routine.call(self.arithmetic.run, *self.jacobian.arguments, self.jacobian.part(section, True), orders)

    def run(self, memory: Memory, section: Plan, orders: Position, moving: bool = True) -> None:
        super().run(memory, section, orders, moving)
        if section in (Plan.OBSERVE, Plan.WATCH) and moving:
            self.sharpen(section)
