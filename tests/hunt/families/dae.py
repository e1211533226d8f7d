"""DAEs whose unknowns have closed forms, which the truth uses and the model does not show."""

from dataclasses import dataclass

import numpy as np

from hunt.system import Dynamic, around, number, pick
from hunt.truths import compiled, integrated

# A residual in an unknown {y} and an argument {u}, its root, and a range that picks that root.
_LAWS = (
    ("np.sinh({y}) - {u}", "np.arcsinh({u})", (-4, 4)),
    ("np.exp({y}) - 1 - {u} ** 2", "np.log(1 + {u} ** 2)", (-1, 5)),
    ("{y} ** 2 - 2 - np.sin({u})", "np.sqrt(2 + np.sin({u}))", (0.5, 3)),
    ("{y} ** 2 - 2 - np.sin({u})", "(-np.sqrt(2 + np.sin({u})))", (-3, -0.5)),
    ("{y} * (2 + np.cos({u})) - {u}", "({u} / (2 + np.cos({u})))", (-9, 9)),
    ("2 * np.sin({y}) - np.tanh({u})", "np.arcsin(np.tanh({u}) / 2)", (-1, 1)),
    ("{y} ** 2 - {u} * {y} - 1", "(({u} + np.sqrt({u} ** 2 + 4)) / 2)", (0.05, 9)),
)
_ARGUMENTS = ("p['a'] * x[0]", "x[0] + np.sin(3 * t)", "x[0] - p['a']", "x[0] ** 2 * p['a']")
_RATES = ("-{y} * p['b']", "np.sin({y}) - x[0]", "p['b'] - 0.3 * x[0] * {y} ** 2", "np.cos(t) * {y} - p['b'] * x[0]")
_STEEPEST = 20  # no unknown moves faster than this with the state


@dataclass(frozen=True, kw_only=True)
class Algebraic(Dynamic):
    equations: list[str]
    unknowns: dict[str, tuple[float, float]]

    def source(self):
        return (
            f"ob.ODE(\n    lambda t, x, p: [{self.rates[0]}],\n    lambda p: [{self.starts[0]}],\n    {self.ranges},\n"
            f"    {self.span},\n    unknowns={self.unknowns},\n"
            f"    equations=lambda t, x, p: [{', '.join(self.equations)}],\n)"
        )


def daes(rng):
    span, start, switch = (0.0, number(rng, 0.5, 1.5)), f"{number(rng, 0.3, 1)}", number(rng, 0.1, 0.45)
    argument = pick(rng, _ARGUMENTS) + pick(rng, ("", f" + np.where(t < {switch}, 0, {number(rng, -1, 1)})"))
    equations, roots, unknowns, stated, solved = [], [], {}, f"({argument})", f"({argument})"
    for index in range(1, 1 + pick(rng, (1, 1, 2, 3))):
        residual, root, box = pick(rng, _LAWS)
        equations.append(residual.format(y=f"x[{index}]", u=stated))
        roots.append(root.format(u=solved))
        unknowns[f"x[{index}]"] = box
        stated, solved = f"(0.5 * x[{index}])", f"(0.5 * {roots[-1]})"
    if len(equations) > 1 and rng.random() < 0.5:  # the same roots, but no longer one after the other
        equations[0] += f" + {number(rng, -0.5, 0.5)} * ({equations[-1]})"
    rate = pick(rng, _RATES)
    of_state = integrated([rate.format(y=roots[-1])], [start], span, lambda point: [switch])
    values = compiled(f"[x[0], {', '.join(roots)}]")

    def truth(point, times):
        states, errors = of_state(point, times)
        found = np.array(np.broadcast_arrays(*values(np.array(times, float), states[0].T, point))).T[None]
        return found, 0 * found + _STEEPEST * errors

    return Algebraic(
        rates=[rate.format(y=f"x[{len(roots)}]")],
        starts=[start],
        equations=equations,
        unknowns=unknowns,
        ranges={"a": around(rng, number(rng, 0.5, 1.5), 0.3), "b": around(rng, 1.0, 0.2)},
        span=span,
        truth=truth,
        marks=lambda point: [np.nextafter(switch, 0), switch],
    )
