"""ODEs from the forms in which SciPy holds them."""

import operator
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from odebound.arithmetic.interval import Interval
from odebound.errors import InputError, TracingError
from odebound.graph.argument_order import check_order, positional_names
from odebound.graph.evaluate import evaluate
from odebound.graph.jax_code import in_doubles
from odebound.graph.memory import Memory
from odebound.graph.node import Node
from odebound.graph.stand_ins import Copier
from odebound.graph.user_code import warn
from odebound.models.events import Event
from odebound.models.ode import ODE, ODEINT_ADVICE
from odebound.models.quantities import Control, Disturbance, Range, Uncertain, is_range


def from_scipy(fun: Callable[..., Any], t_span: Any, y0: Any, args: Sequence[Any] | None = (), **options: Any) -> ODE:
    """An `ODE` from the arguments of SciPy's `solve_ivp`, with ranges in place of some numbers.

    Args:
        fun: The rates, as `fun(t, y, *args)`.
        t_span: The start and the end.
        y0: The initial values. A `(low, high)` tuple in place of a number is a range.
        args: Further arguments of `fun`, with ranges likewise, also inside a list or a dictionary. The ranges are
            named after `fun`'s parameters, and everything else is passed on as it is.
        **options: The other keywords of `solve_ivp`, and those of `ODE`. `t_eval` gives the times that `bound` and
            `simulate` report. `events` holds SciPy's event functions, of which a terminal one freezes the states, and
            any `Event`. A warning names keywords that only steer SciPy's solver, such as `method` and `rtol`.

    Example:
        >>> model = ob.from_scipy(lambda t, y, k: -k * y, (0, 1), [1], args=((1, 2),), t_eval=[0, 0.5, 1])
        >>> ob.bound(model).upper[:, 0].round(3).tolist()
        [1.0, 0.607, 0.368]
    """
    if isinstance(args, str):
        raise InputError(f"the fourth argument of from_scipy is args; write method={args!r}, or leave it out.")
    unused = [name for name in _SOLVER_KEYWORDS if options.pop(name, None) is not None]
    times, columns = options.pop("t_eval", None), bool(options.pop("vectorized", False))
    options.pop("dense_output", None)  # every tube can be called at any time
    order = _Order(time_first=True, columns=columns, advice=ODEINT_ADVICE)
    model = _from_function(fun, t_span, y0, () if args is None else args, options, order)
    warn_of_solver_options("from_scipy", unused)
    return model.reported_at(times)


def from_odeint(
    func: Callable[..., Any], y0: Any, t: Any, args: Sequence[Any] = (), *solver: Any, **options: Any
) -> ODE:
    """An `ODE` from the arguments of SciPy's `odeint`, with ranges in place of some numbers.

    Args:
        func: The rates, as `func(y, t, *args)`, or with `tfirst=True` as `func(t, y, *args)`.
        y0: The initial values. A `(low, high)` tuple in place of a number is a range.
        t: The times that `bound` and `simulate` report. The span is from the first to the last.
        args: Further arguments of `func`, with ranges as in `from_scipy`.
        *solver: The other arguments of `odeint`. They steer its solver, so a warning names any that is given.
        **options: The same by name, and the keywords of `ODE`.

    Example:
        >>> model = ob.from_odeint(lambda y, t, k: -k * y, [1], [0, 0.5, 1], args=((1, 2),))
        >>> ob.bound(model).lower[:, 0].round(3).tolist()
        [1.0, 0.368, 0.135]
    """
    if len(solver) > len(_ODEINT_DEFAULTS):
        raise InputError(f"odeint takes at most {len(_ODEINT_DEFAULTS)} arguments after args, not {len(solver)}.")
    stated = dict(zip(_ODEINT_DEFAULTS, solver, strict=False))
    stated |= {name: options.pop(name) for name in _ODEINT_DEFAULTS if name in options}
    time_first = bool(stated.pop("tfirst", False))
    advice = f"{'leave tfirst out' if time_first else 'add tfirst=True'}, or "
    model = _from_function(func, _span_of(t), y0, args, options, _Order(time_first, columns=False, advice=advice))
    unused = [name for name, value in stated.items() if not np.array_equal(value, _ODEINT_DEFAULTS[name])]
    warn_of_solver_options("from_odeint", unused)
    return model.reported_at(t)


def warn_of_solver_options(adapter: str, names: Sequence[str]) -> None:
    if names:
        warn(f"{adapter} does not use {', '.join(names)}; odebound has its own solvers, which take tolerance=.")


def is_declared_range(entry: Any) -> bool:
    """Among another tool's arguments, a list of two numbers is an array, and only a tuple is a range."""
    pair = isinstance(entry, tuple) and len(entry) == 2 and not any(map(is_range, entry))
    return pair or isinstance(entry, Range | Control | Uncertain | Disturbance)


class _Order(NamedTuple):
    """How a function takes the time and the states. `advice` is for one that takes them in the other order."""

    time_first: bool
    columns: bool  # whether the states are a column
    advice: str

    def of(self, t: Any, x: Any) -> tuple[Any, Any]:
        return (t, x) if self.time_first else (x, t)


_STEP_KEYWORDS = ("first_step", "max_step", "min_step")
_SOLVER_KEYWORDS = ("method", "rtol", "atol", *_STEP_KEYWORDS, "jac", "jac_sparsity", "lband", "uband")

# In odeint's order, after args.
_ODEINT_DEFAULTS: dict[str, Any] = {
    "Dfun": None,
    "col_deriv": 0,
    "full_output": 0,
    **dict.fromkeys(("ml", "mu", "rtol", "atol", "tcrit")),
    **dict.fromkeys(("h0", "hmax", "hmin", "ixpr", "mxstep", "mxhnil"), 0),
    "mxordn": 12,
    "mxords": 5,
    "printmessg": 0,
    "tfirst": False,
}


def _span_of(t: Any) -> tuple[float, float]:
    try:
        times = np.asarray(t, float)
    except (TypeError, ValueError):
        times = np.empty(0)
    if times.ndim != 1 or len(times) < 2 or not np.isfinite(times).all():
        raise InputError("t must be a list of two or more finite times; the order is from_odeint(func, y0, t).")
    if np.any(times[1:] < times[:-1]):
        raise InputError("the times t must not decrease; to go backward, write the model in -t.")
    return float(times[0]), float(times[-1])


def _from_function(
    fun: Callable[..., Any],
    t_span: Any,
    y0: Any,
    args: Sequence[Any],
    options: Mapping[str, Any],
    order: _Order,
) -> ODE:
    if not callable(fun):
        raise InputError(f"fun must be a function of ({', '.join(order.of('t', 'y'))}, *args), not {fun!r}.")
    if not hasattr(args, "__len__"):
        raise InputError(f"args must be a tuple; write args=({args!r},).")
    declared = positional_names(fun)
    check_order(declared, "the function", order.of("t", "y"), order.advice)
    names = declared[2:]
    names = (names + [f"args[{index}]" for index in range(len(names), len(args))])[: len(args)]
    p: dict[str, Any] = {}

    def filler(name: str, entry: Any) -> Callable[[Any], Any]:
        """How to rebuild an argument from the model's `p`. Ranges may also lie inside a list or a dictionary."""
        if is_declared_range(entry):
            p[name] = entry
            return operator.itemgetter(name)
        if isinstance(entry, dict):
            by_key = {key: filler(str(key) if len(args) == 1 else f"{name}.{key}", x) for key, x in entry.items()}
            return lambda values: {key: part(values) for key, part in by_key.items()}
        if isinstance(entry, list | tuple):
            parts = [filler(f"{name}[{index}]", x) for index, x in enumerate(entry)]
            return lambda values: [part(values) for part in parts]
        return lambda _: entry

    fillers = [filler(*pair) for pair in zip(names, args, strict=True)]
    copier = Copier()
    kept: list[Any] = []  # the same arguments for every call, so that one that is written to shows

    def stand_in(argument: Any) -> Any:
        return {k: stand_in(x) for k, x in argument.items()} if type(argument) is dict else copier.replaced(argument)

    def plain(function: Callable[..., Any], t: Any, x: Any, values: Any) -> Any:
        return function(*order.of(t, x), *(fill(values) for fill in fillers))

    def traced(function: Callable[..., Any]) -> Callable[..., Any]:
        copy = copier.function(function)

        def with_arguments(t: Any, x: Any, values: Any) -> Any:
            x = x[:, None] if order.columns and function is fun else x
            if not isinstance(t, Node):  # JAX traces it
                return plain(function, t, x, values)
            kept[:] = kept or [stand_in(fill(values)) for fill in fillers]
            return copy(*order.of(t, x), *kept)

        return with_arguments

    if order.time_first and "events" in options:
        options = {**options, "events": _events(options["events"], traced)}
    memory = Memory(fun, args)
    try:
        model = ODE(traced(fun), y0, p, t_span, **options)
        memory.restore()
        _check_trace(model, lambda t, x, p: plain(fun, t, x[:, None] if order.columns else x, p))
    finally:
        memory.restore()
    return model


def _events(given: Any, traced: Callable[..., Any]) -> list[Any]:
    """SciPy's event functions as events. Anything else is left for `ODE` to use or refuse."""
    found = []
    for index, event in enumerate(given if isinstance(given, list | tuple) else [] if given is None else [given]):
        if not callable(event):
            found.append(event)
            continue
        name = f"events[{index}]"
        check_order(positional_names(event), name, ("t", "y"))
        terminal, direction = getattr(event, "terminal", None) or 0, getattr(event, "direction", 0)
        if terminal not in (0, 1):
            raise InputError(
                f"{name} has terminal = {terminal!r}, and only True is supported; "
                "count its zeros in a state with an Event, and end on that count with a terminal one."
            )
        if not terminal:
            warn(f"from_scipy does not use {name}: it is not terminal, so it changes nothing.")
            continue
        signs = (1, -1) if direction == 0 else (1 if direction > 0 else -1,)
        found += [Event(when=_reaches_zero(traced(event), sign, name), terminal=True) for sign in signs]
    return found


def _reaches_zero(function: Callable[..., Any], sign: int, name: str) -> Callable[..., Any]:
    def when(t: Any, x: Any, p: Any) -> Any:
        value = function(t, x, p)
        values = value.ravel() if hasattr(value, "ravel") else np.ravel(np.asarray(value, object))  # JAX has its own
        if len(values) != 1 or values[0] is None:
            raise TracingError(f"{name} must return one number, whose zero is the event.")
        return values[0] >= 0 if sign > 0 else values[0] <= 0

    return when


# Parts of the span, and shifts of the first states. They avoid round numbers, at which rates jump.
_PROBES = ((0.4142, 0.0), (0.0318, 0.1373), (0.2361, -0.3183), (0.6931, 0.7071), (0.9549, -1.4427))


def _check_trace(model: ODE, rate: Callable[..., Any]) -> None:
    """Refuse a function that does something else with floats than it did with traced values."""
    given = {entry.node: 0.5 * entry.low + 0.5 * entry.high for entry in model.ranged}
    start = np.array(evaluate(model.initial, given), float)
    values = dict(zip(model.parameters, evaluate([*model.parameters.values()], given), strict=True))
    for part, shift in _PROBES:
        time = (1 - part) * model.span[0] + part * model.span[1]
        x = start + shift * np.where(start, abs(start), 1.0) * np.cos(np.arange(len(start)))
        given |= {model.time: time} | dict(zip(model.states, x, strict=True))
        try:
            traced = evaluate(model.rates, {node: Interval(at, at) for node, at in given.items()}, Interval.lift)
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"), in_doubles():
                plain = np.ravel(np.asarray(rate(time, x, values), float))
        except (ArithmeticError, AttributeError, LookupError, NameError, TypeError, ValueError):
            continue  # it is not defined there, or not for plain arrays
        for name, found, expected in zip(model.names, traced, plain, strict=False):
            room = 1e6 * found.width + 1e-6 * abs(expected) + 1e-12 * abs(plain).max()
            if abs(expected - found.lower) > room:
                raise TracingError(
                    f"the rate of {name} is {expected:.6g} for floats and {found.lower:.6g} when traced; "
                    "fun must not use random numbers, remember earlier calls or test the type of its arguments."
                )
