"""What every engine offers. Batches are indexed [row, box], so that neighbours in memory fill SIMD lanes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from odebound.graph.evaluate import evaluate
from odebound.graph.kernel import Kernel, System

Array: TypeAlias = NDArray[Any]
BatchFunction: TypeAlias = Callable[[Array], Array]

_MOST_RECORDED, _FEWEST_BOXES = 2**24, 64  # numbers that one solve records, unless that leaves it too few boxes


class Mesh(NamedTuple):
    """Increasing times, and for each stretch between two of them the last break before it."""

    times: Array
    clocks: Array

    @classmethod
    def of(cls, breaks: Array, times: Array) -> "Mesh":
        """The given times, with every break up to the last of them. The first break is the initial time."""
        merged = np.union1d(times, breaks[breaks <= np.max(times)])
        return cls(merged, breaks[np.searchsorted(breaks, merged[:-1], side="right") - 1])

    def counted_from(self, origin: float) -> "Mesh":
        """The times as a system with that origin sees them. Clocks stay as they are."""
        return self._replace(times=self.times - origin)


@dataclass(frozen=True, eq=False)
class Accuracy:
    """Each step keeps a state's error under tolerance * (its floor + its size)."""

    tolerance: float
    floors: Array
    steps: int = 20_000  # beyond one for each time of the mesh
    persistent: bool = True  # whether a box that fails is worth more work

    def shortest_step(self, elapsed: Any, span: Any) -> Any:
        return max(1e-5 * self.tolerance, 1e-15) * (elapsed + 1e-20 * span)


class Solution(NamedTuple):
    """A batch of solutions. One that ends early holds NaN from there on."""

    states: Array  # [time, state, box]
    reached: Array  # [box]: the time at which it ended
    last: Array  # [state, box]: the state at that time
    exhausted: Array  # [box]: whether it ran out of steps, as opposed to meeting a wall or diverging
    piled_up: Array  # [box]: whether it ended at an instant whose events could not be settled
    implicit: Array  # [box]: whether its steps were implicit, and so may have damped an error that grows


def no_later_than(origin: float, elapsed: Array) -> Array:
    """Times that were counted from an origin, rounded down."""
    time = origin + elapsed
    return np.where(time - origin > elapsed, np.nextafter(time, -np.inf), time)


def held_values(system: System, mesh: Mesh) -> Array:
    """[time, variable]: what a system holds from each time of a mesh on, which counts from the system's origin."""
    held = np.empty((len(mesh.times), 1 + len(system.levels)))
    held[:-1, 0], held[-1, 0] = mesh.clocks, mesh.times[-1] + system.origin
    if system.levels:
        held[:, 1:] = np.transpose(evaluate(list(system.levels), {system.clock: held[:, 0]}))
    return held


class Integrator:
    """Solves a system for batches of inputs. Each engine supplies `solve`, in the system's own time."""

    def __init__(self, system: System):
        self.system = system

    def __call__(self, inputs: Array, mesh: Mesh, accuracy: Accuracy) -> Solution:
        found = self.solve(inputs, mesh.counted_from(origin := self.system.origin), accuracy)
        return found._replace(reached=no_later_than(origin, found.reached))

    def at(self, inputs: Array, mesh: Mesh, accuracy: Accuracy, times: Array) -> Solution:
        """With the states at some times of the mesh alone. On a long mesh the boxes take turns, to bound the memory."""
        rows, parts = np.searchsorted(mesh.times, times), []
        most = max(_MOST_RECORDED // (len(mesh.times) * len(self.system.states)), _FEWEST_BOXES)
        for first in range(0, max(inputs.shape[1], 1), most):
            found = self(inputs[:, first : first + most], mesh, accuracy)
            parts.append(found._replace(states=found.states[rows]))
        return parts[0] if len(parts) == 1 else Solution(*(np.concatenate(x, -1) for x in zip(*parts, strict=True)))

    def solve(self, inputs: Array, mesh: Mesh, accuracy: Accuracy) -> Solution:
        raise NotImplementedError


class Engine(Protocol):
    """Runs kernels on batches. It knows nothing about bounds."""

    name: ClassVar[str]

    def function(self, kernel: Kernel) -> BatchFunction: ...

    def integrator(self, system: System) -> Integrator: ...
