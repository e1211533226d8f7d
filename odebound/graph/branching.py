"""Trace a function that branches: call it once for each way in which its questions can be answered."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any, NoReturn

import numpy as np

from odebound import deadline
from odebound.errors import TracingError
from odebound.graph.forks import Branch, Choice
from odebound.graph.knowledge import Knowledge, short_circuit
from odebound.graph.memory import Memory
from odebound.graph.merging import Merger, is_same
from odebound.graph.node import Node, is_whole
from odebound.graph.questions import respondent
from odebound.graph.relation import Relation
from odebound.graph.steps import COMPARISONS, is_timed
from odebound.graph.user_code import warn

MOST_BRANCHES = {"on states and ranges": 2_048, "on the time": 5_000, "by an index": 50_000}
_REPEATED, _PAIRED = 24, 5  # branches that are run again, alone and after each other


class Interruption(BaseException):
    """Ends a call of the user's function, past its `except Exception`."""


class Straight:
    """For a function that is expected not to branch."""

    def __init__(self) -> None:
        self.asked = False
        self.comparisons: dict[Any, Relation] = {}

    def holds(self, _: Node) -> NoReturn:
        self.asked = True
        raise Interruption

    whole_value = holds


class Explorer:
    def __init__(self, run: Callable[[], Any], role: str, absent: Callable[[Any], Any] | None):
        self._run, self._role, self._absent = run, role, absent
        self.comparisons: dict[Any, Relation] = {}  # each call makes the same ones again
        self._root = self._branch = Branch(Knowledge())
        self._ahead: list[Branch] = []  # the rest of the way to the branch that is to be traced, backward
        self._waiting = [self._root]
        self._forks: list[Branch] = []
        self._counts = dict.fromkeys(MOST_BRANCHES, 1)
        self._refusal = ""
        self._repeating = self._met_instant = False

    def result(self, memory: Memory) -> Any:
        """What the function returns, as one graph. Whatever it has changed of the memory is put back."""
        token, leaves = respondent.set(self), []
        try:
            while self._waiting:
                result = self._traced(self._waiting.pop())
                self._branch.result = result
                leaves.append(self._branch)
            self._check_repeats(leaves, memory)
        finally:
            respondent.reset(token)
            memory.restore()
        if self._met_instant and self._role == "rate":
            warn("rate tests the time with ==, and an instant changes no solution; state a dose as an Event.")
        return self._merged(leaves)

    def _traced(self, target: Branch) -> Any:
        """The result of the first leaf at or after a branch, or the exception that is raised there."""
        deadline.check()
        self._branch, self._ahead = self._root, []
        while target.parent is not None:
            self._ahead.append(target)
            target = target.parent
        try:
            result = self._kept(self._run())
        except Interruption:
            result = None
        except Exception as error:
            deadline.check()
            result = error
        if self._refusal or self._ahead:  # NumPy swallows an interruption that comes from an index
            raise TracingError(self._refusal or self._remembers)
        return result

    def _kept(self, result: Any) -> Any:
        """A copy that later calls cannot change, with the conditions that this branch has settled as plain truths."""
        if isinstance(result, Relation) and self._branch is not self._root:
            decided = self._branch.knowledge.decides(result.condition)
            return result if decided is None else decided
        if isinstance(result, Mapping):
            return {key: self._kept(x) for key, x in result.items()}
        if isinstance(result, np.ndarray):
            return np.frompyfunc(self._kept, 1, 1)(np.asarray(result)) if result.ndim else self._kept(result.item())
        if isinstance(result, list | tuple):
            return (list if isinstance(result, list) else tuple)(map(self._kept, result))
        return result

    @property
    def knowledge(self) -> Knowledge:
        return self._branch.knowledge

    def holds(self, condition: Node) -> bool | None:
        answer = short_circuit(condition, self._compares)
        if answer and condition.operation == "and":
            self._met_instant |= _is_instant(condition)
        return answer

    def _compares(self, comparison: Node) -> bool:
        if self._branch.question is not comparison:
            if (decided := (known := self._branch.knowledge).compares(comparison)) is not None:
                return decided
            options = [(answer, known.assuming(comparison, answer)) for answer in (True, False)]
            self._fork(comparison, options)
        return bool(self._answer())

    def whole_value(self, node: Node) -> int:
        if self._branch.question is not node:
            low, high = (known := self._branch.knowledge).whole_range(node)
            if low == high:
                return int(low)
            if not high - low < MOST_BRANCHES["by an index"]:
                self._refuse(
                    f"{self._role} uses a traced value as an index or a count, and it may lie anywhere in "
                    f"[{float(low):g}, {float(high):g}]; keep it inside the table with np.clip, or use np.interp."
                )
            self._fork(node, [(k, known.assuming_value(node, k)) for k in range(int(low), int(high) + 1)])
        return self._answer()

    def _fork(self, question: Node, options: Sequence[tuple[int, Knowledge | None]]) -> None:
        fork = self._branch
        if fork.question is not None or self._repeating:
            self._refuse(self._remembers)
        fork.question, fork.timed = question, is_timed(question)
        fork.branches = [Branch(known, answer, fork) for answer, known in options if known is not None]
        fork.branches = fork.branches or [Branch(fork.knowledge, 0, fork)]  # this fork itself cannot be reached
        on_what = "on the time" if fork.timed else "on states and ranges"
        kind = on_what if question.operation in COMPARISONS else "by an index"
        self._counts[kind] += len(fork.branches) - 1
        if self._counts[kind] > (most := MOST_BRANCHES[kind]):
            self._refuse(
                f"{self._role} has more than {most:,} branches {kind}, and each is traced by itself; write "
                "np.where(condition, a, b) for `if`, and give a `while` loop a fixed number of rounds."
            )
        self._forks.append(fork)
        self._waiting += fork.branches[:0:-1]
        self._ahead = fork.branches[:1]

    def _answer(self) -> int:
        self._branch = self._ahead.pop()
        return self._branch.answer

    def _refuse(self, message: str) -> NoReturn:
        self._refusal = self._refusal or message
        raise Interruption

    @property
    def _remembers(self) -> str:
        return (
            f"{self._role} does something else when it is called again; it must not use random numbers or remember "
            "earlier calls. Make what it remembers a state with the rate 0, and change that by an Event."
        )

    def _check_repeats(self, leaves: Sequence[Branch], memory: Memory) -> None:
        """A branch must give the same from a fresh memory, and after any other branch."""
        self._repeating = True
        alone = [(leaf,) for leaf in _spread(leaves, _REPEATED)]
        for sequence in (*alone, *product(_spread(leaves, _PAIRED), repeat=2)):
            memory.restore()
            for leaf in sequence:
                again = self._traced(leaf)
                failed = isinstance(again, Exception) and type(again) is type(leaf.result)
                if not (failed or is_same(again, leaf.result)):
                    raise TracingError(self._remembers)

    def _merged(self, leaves: Sequence[Branch]) -> Any:
        results = {leaf: leaf.result for leaf in leaves if not _is_excused(leaf)} or {leaves[0]: leaves[0].result}
        for leaf, result in results.items():
            if isinstance(result, Exception):
                self._raise(result, leaf, always=all(isinstance(x, Exception) for x in results.values()))
        if any(result is None for result in results.values()):
            return None
        merger = Merger(self._role, self._absent)
        for fork in reversed(self._forks):
            if not (fork.timed and fork.parent is not None and fork.parent.timed):
                choice = Choice(fork)
                if taken := {leaf: results[leaf] for leaf in choice.leaves if leaf in results}:
                    results[fork] = merger.merged(choice, taken)
        return results[self._root]

    def _raise(self, error: Exception, leaf: Branch, always: bool) -> NoReturn:
        if always or isinstance(error, TracingError | TypeError) or isinstance(error.__cause__, TracingError):
            raise error
        place = f"for {place}" if (place := leaf.knowledge.place) else "in one of its branches"
        raise TracingError(
            f"{self._role} raises {type(error).__name__} ({str(error).rstrip('.')}) {place}; "
            "give it a value there, as np.clip does for an index, or shorten the time span."
        ) from error


def _is_instant(condition: Node) -> bool:
    """Whether a conjunction is an equality of something that moves with the time."""
    first, second = (part.operands for part in condition.operands)
    mirrored = len(first) == len(second) == 2 and first[0] is second[1] and first[1] is second[0]
    return mirrored and is_timed(condition) and not all(map(is_whole, first))


def _spread(leaves: Sequence[Branch], count: int) -> list[Branch]:
    return [leaves[k] for k in sorted({k * (len(leaves) - 1) // (count - 1) for k in range(count)})]


def _is_excused(leaf: Branch) -> bool:
    """A table may end with the span, and `if t < 1 ... elif t > 1` may leave out t = 1. A neighbour stands in."""
    if leaf.result is None or isinstance(leaf.result, UnboundLocalError):
        return leaf.knowledge.is_on_edge or leaf.knowledge.is_final_instant
    return isinstance(leaf.result, Exception) and leaf.knowledge.is_final_instant
