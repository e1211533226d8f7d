"""A model with events and switches, in the words of case files. It prints as Python or as a file.

Its states are x0, x1 and so on. It is written in a plain time, which the script may shift and stretch.
"""

import ast
import json
import re
from dataclasses import dataclass, field
from functools import reduce

from hunt.system import Dynamic

FUNCTIONS = ("where", "floor", "mod", "sign", "sin", "cos", "exp")


@dataclass(frozen=True)
class Event:
    set: dict[int, str]
    at: tuple = ()  # numbers, or expressions of the ranges
    every: float | str | None = None
    start: float | str | None = None
    when: str | None = None
    terminal: bool = False


@dataclass(frozen=True)
class Table:
    times: list[float]
    values: list[float]
    linear: bool


class _Python(ast.NodeTransformer):
    def __init__(self, names):
        self._names = names

    def visit_BoolOp(self, node):
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda a, b: ast.BinOp(a, operator, b), self.generic_visit(node).values)

    def visit_Name(self, node):
        return ast.Name(self._names.get(node.id, node.id))


@dataclass(frozen=True, kw_only=True)
class Switched(Dynamic):
    events: tuple[Event, ...] = ()
    table: Table | None = None  # the input w
    outputs: tuple[str, ...] = ()
    origin: float = 0.0
    unit: float = 1.0
    as_file: bool = False
    known: bool = False  # whether all jumps are at known times, which every method covers
    reported: object = field(default=None, repr=False)  # like `truth`, with the outputs after the states

    def name(self, state):
        return f"x{state}"

    def reads_mode(self, source):
        return any(f"x[{k}]" in source for k, rate in enumerate(self.rates) if rate == "0")

    def _plain(self, text):
        moved = (self.origin, self.unit) != (0, 1)
        return re.sub(r"\bt\b", f"((t - {self.origin}) / {self.unit})", text) if moved else text

    def _rate(self, text):
        return self._plain(text) if self.unit == 1 else f"({self._plain(text)}) / {self.unit}"

    def _time(self, time, origin):
        if isinstance(time, str):
            return time if (origin, self.unit) == (0, 1) else f"{origin} + {self.unit} * ({time})"
        return origin + self.unit * time

    def _timing(self, event):
        given = {"at": [self._time(time, self.origin) for time in event.at]} if event.at else {}
        given |= {"every": self._time(event.every, 0)} if event.every else {}
        return given | ({} if event.start is None else {"start": self._time(event.start, self.origin)})

    def source(self):
        return f"load('''\n{self._file()}''').model" if self.as_file else self._call()

    def preamble(self):
        if self.as_file:
            return (
                "import pathlib, tempfile\n\ndef load(text):\n    with tempfile.TemporaryDirectory() as folder:\n"
                "        (path := pathlib.Path(folder, 'case.toml')).write_text(text)\n        return ob.load(path)\n\n"
            )
        if not self.table:
            return ""
        times, values = [self._time(time, self.origin) for time in self.table.times], self.table.values
        if self.table.linear:
            return f"w = lambda t: np.interp(t, {times}, {values})\n"
        return f"from scipy.interpolate import interp1d\n\nw = interp1d({times}, {values}, kind='previous')\n"

    def _python(self, text):
        names = {name: f"p[{name!r}]" for name in self.ranges} | {name: f"np.{name}" for name in FUNCTIONS}
        names |= {self.name(k): f"x[{k}]" for k in range(len(self.rates))}
        names |= {"w": "w(t)", "min": "np.minimum", "max": "np.maximum"}
        return ast.unparse(_Python(names).visit(ast.parse(str(text), mode="eval")))

    def _dictionary(self, entries):
        return "{" + ", ".join(f"{key!r}: {self._python(self._plain(text))}" for key, text in entries) + "}"

    def _event(self, event):
        parts = []
        for key, value in self._timing(event).items():
            text = f"[{', '.join(map(self._python, value))}]" if key == "at" else self._python(value)
            parts.append(f"{key}={'lambda p: ' * ('p[' in text)}{text}")
        parts += [f"when=lambda t, x, p: {self._python(self._plain(event.when))}"] if event.when else []
        parts += [f"set=lambda t, x, p: {self._dictionary(event.set.items())}"] * bool(event.set)
        return f"ob.Event({', '.join(parts + ['terminal=True'] * event.terminal)})"

    def _call(self):
        rates = "".join(f"        {self._python(self._rate(rate))},\n" for rate in self.rates)
        starts = self._dictionary((self.name(k), text) for k, text in enumerate(self.starts))
        events = "".join(f"        {self._event(event)},\n" for event in self.events)
        outputs = self._dictionary((f"y{k}", text) for k, text in enumerate(self.outputs))
        return (
            f"ob.ODE(\n    lambda t, x, p: [\n{rates}    ],\n    lambda p: {starts},\n"
            f"    {self.ranges},\n    {self.span},\n"
            + f"    events=[\n{events}    ],\n" * bool(events)
            + f"    outputs=lambda t, x, p: {outputs},\n" * bool(self.outputs)
            + ")"
        )

    def _file(self):
        lines = ["[time]", f"span = {[*self.span]}"]
        sections = {"": "parameters", "Uncertain": "uncertain", "Control": "controls", "Disturbance": "disturbances"}
        for kind, section in sections.items():
            lines += [f"[{section}]"] * bool(self.named(kind))
            for name in self.named(kind):
                ends, stages = [self.ranges[name].low, self.ranges[name].high], self.ranges[name].stages
                lines.append(
                    f"{name} = " + (f"{{ range = {ends}, stages = {stages} }}" if kind == "Control" else f"{ends}")
                )
        if self.table:
            times = [self._time(time, self.origin) for time in self.table.times]
            lines += ["[inputs.w]", f"times = {times}", f"values = {self.table.values}"]
            lines += ['between = "linear"'] * self.table.linear
        for k, (start, rate) in enumerate(zip(self.starts, self.rates, strict=True)):
            lines += [
                f"[states.{self.name(k)}]",
                f'initial = "{start}"',
                *[f'rate = "{self._rate(rate)}"'] * (rate != "0"),
            ]
        for event in self.events:
            given = self._timing(event) | ({"when": self._plain(event.when)} if event.when else {})
            lines += ["[[events]]", *(f"{key.replace('start', 'from')} = {json.dumps(x)}" for key, x in given.items())]
            lines += [f'set.{self.name(k)} = "{self._plain(text)}"' for k, text in event.set.items()]
        lines += ["[outputs]"] * bool(self.outputs) + [f'y{k} = "{self._plain(x)}"' for k, x in enumerate(self.outputs)]
        return "\n".join(lines) + "\n"
