"""ODEs from the forms in which SciPy, SymPy and CasADi hold them."""

import operator
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from odebound.arithmetic.interval import Interval
from odebound.errors import InputError, TracingError
from odebound.graph.argument_order import check_order, positional_names
from odebound.graph.elementary import ELEMENTARY
from odebound.graph.evaluate import evaluate
from odebound.graph.stand_ins import with_stand_ins
from odebound.models.ode import ODE, ODEINT_ADVICE
from odebound.models.quantities import Control, Disturbance, Uncertain, is_range


def from_scipy(fun: Callable[..., Any], t_span: Any, y0: Any, args: Sequence[Any] = (), **options: Any) -> ODE:
    """The arguments of `solve_ivp`, in which any number of `y0` or `args` may be a `(low, high)` tuple instead.

    `fun` may use the `math` module, `np.zeros(n)` and the built-in `min`, `max` and `float`. An argument that is no
    range is passed on as it is, and the ranges are named after `fun`'s parameters.
    """
    return _from_function(fun, t_span, y0, args, options, time_first=True, advice=ODEINT_ADVICE)


def from_odeint(
    func: Callable[..., Any], y0: Any, t: Any, args: Sequence[Any] = (), *solver: Any, **options: Any
) -> ODE:
    """The arguments of `odeint`, with ranges as in `from_scipy`. The model's span is from `t[0]` to `t[-1]`.

    `func` takes (y, t, *args), or with `tfirst=True` (t, y, *args). The other arguments of `odeint` steer its solver
    and are no part of a model, so a warning names any that is given. Further keywords go to `ODE`.
    """
    if len(solver) > len(_ODEINT_DEFAULTS):
        raise InputError(f"odeint takes at most {len(_ODEINT_DEFAULTS)} arguments after args, not {len(solver)}.")
    stated = dict(zip(_ODEINT_DEFAULTS, solver, strict=False))
    stated |= {name: options.pop(name) for name in _ODEINT_DEFAULTS if name in options}
    time_first = bool(stated.pop("tfirst", False))
    advice = f"{'leave tfirst out' if time_first else 'add tfirst=True'}, or "
    model = _from_function(func, _span_of(t), y0, args, options, time_first=time_first, advice=advice)
    if unused := [name for name, value in stated.items() if not np.array_equal(value, _ODEINT_DEFAULTS[name])]:
        warnings.warn(
            f"from_odeint does not use {', '.join(unused)}; odebound has its own solvers, which take tolerance=.",
            stacklevel=2,
        )
    return model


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
    *,
    time_first: bool,
    advice: str,
) -> ODE:
    order = ("t", "y") if time_first else ("y", "t")
    if not callable(fun):
        raise InputError(f"fun must be a function of ({', '.join(order)}, *args), not {fun!r}.")
    if not hasattr(args, "__len__"):
        raise InputError(f"args must be a tuple; write args=({args!r},).")
    declared = positional_names(fun)
    check_order(declared, "the function", order, advice)
    names = declared[2:]
    names = (names + [f"args[{index}]" for index in range(len(names), len(args))])[: len(args)]
    p: dict[str, Any] = {}

    def filler(name: str, entry: Any) -> Callable[[Any], Any]:
        """How to rebuild an argument from the model's `p`. Ranges may also lie inside a list or a dictionary."""
        pair = isinstance(entry, tuple) and len(entry) == 2 and not any(map(is_range, entry))
        if pair or isinstance(entry, Control | Uncertain | Disturbance):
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

    def as_rate(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda t, x, values: function(*((t, x) if time_first else (x, t)), *(fill(values) for fill in fillers))

    model = ODE(as_rate(with_stand_ins(fun)), y0, p, t_span, **options)
    _check_trace(model, as_rate(fun))
    return model


def _check_trace(model: ODE, rate: Callable[..., Any]) -> None:
    """Refuse a function that does something else with floats than it did with traced values."""
    time = 0.6 * model.span[0] + 0.4 * model.span[1]
    given = {entry.node: 0.5 * entry.low + 0.5 * entry.high for entry in model.ranged}
    x = np.array(evaluate(model.initial, given), float)
    values = dict(zip(model.parameters, evaluate([*model.parameters.values()], given), strict=True))
    given |= {model.time: time} | dict(zip(model.states, x, strict=True))
    try:
        traced = evaluate(model.rates, {node: Interval(at, at) for node, at in given.items()}, Interval.lift)
        with np.errstate(all="ignore"):
            plain = np.ravel(np.asarray(rate(time, x, values), float))
    except (ArithmeticError, LookupError, TypeError, ValueError):
        return  # it is not defined there, or not for plain arrays
    for name, found, expected in zip(model.names, traced, plain, strict=False):
        room = 1e6 * found.width + 1e-6 * abs(expected) + 1e-12 * abs(plain).max()
        if abs(expected - found.lower) > room:
            raise TracingError(
                f"the rate of {name} is {expected:.6g} for floats and {found.lower:.6g} when traced; "
                "fun must not use random numbers, remember earlier calls or test the type of its arguments."
            )


def from_sympy(
    rates: Mapping[Any, Any], x0: Mapping[Any, Any], p: Mapping[Any, Any], t_span: Any, *, t: Any = None, **options: Any
) -> ODE:
    """Dictionaries by SymPy symbol. A state may also be a function such as x(t), and its start depend on `p`."""
    import sympy

    def name(symbol: Any) -> str:
        if not isinstance(symbol, sympy.Symbol | sympy.core.function.AppliedUndef):
            raise InputError(f"the keys must be SymPy symbols, not {symbol!r}.")
        return str(symbol.name)

    for state in rates.keys() ^ x0.keys():
        raise InputError(f"{state} needs both a rate and an initial value.")
    try:
        expressions = [sympy.sympify(rate, strict=True) for rate in rates.values()]
    except sympy.SympifyError as error:
        raise InputError(f"a rate must be a SymPy expression or a number, not {error.expr!r}.") from None
    for part in sympy.Tuple(*expressions).atoms(sympy.Derivative, sympy.core.function.AppliedUndef) - {*rates, *p}:
        raise InputError(f"the rates use {part}, which is neither a state nor in p; substitute an expression for it.")
    for part in sympy.Tuple(*expressions).atoms(sympy.Piecewise, sympy.Heaviside):
        raise TracingError(f"{part} may jump; write it with Max, Min or Abs, and a switch as a short ramp.")
    for part in sympy.Tuple(*expressions).atoms(sympy.Function):
        if not (part in rates or part in p or type(part).__module__.startswith("sympy.functions.elementary")):
            raise TracingError(f"SymPy's {part.func} is not supported; build it from {', '.join(ELEMENTARY)}.")
    free = set().union(*(x.free_symbols for x in (*expressions, *rates))) - {*rates, *p}
    time = next((symbol for symbol in free if symbol.name == "t"), sympy.Dummy()) if t is None else t
    for symbol in sorted(free - {time}, key=str):
        raise InputError(f"the rates use {symbol}, which is neither a state nor in p; give it a value or a range.")

    def plain(entry: Any) -> Any:
        if isinstance(entry, list | tuple):
            return [*map(plain, entry)]
        return float(entry) if isinstance(entry, sympy.Expr) and entry.is_number and entry.is_real else entry

    parameters = {name(symbol): plain(x) for symbol, x in p.items()}

    def compiled(symbols: Sequence[Any], expression: Any) -> Callable[..., Any]:
        return with_stand_ins(sympy.lambdify(symbols, expression, "numpy", dummify=True))

    def start(values: Any) -> dict[str, Any]:
        entries = {name(state): x0[state] for state in rates}
        return {
            key: compiled([*p], x)(*values) if isinstance(x, sympy.Expr) else plain(x) for key, x in entries.items()
        }

    rate = compiled([*rates, *p, time], expressions)
    return ODE(lambda now, x, values: rate(*x, *values, now), start, parameters, t_span, **options)


def from_casadi(function: Any, x0: Any, p: Any, t_span: Any, **options: Any) -> ODE:
    """A CasADi function of (t, x, p), (x, p) or (x) for the rates. Inputs with these names may be in any order."""
    import casadi

    if not isinstance(function, casadi.Function) or function.n_in() not in (1, 2, 3) or function.n_out() != 1:
        raise InputError("expected a casadi.Function of (t, x, p), (x, p) or (x), with the rates as its one output.")
    function = function if function.is_a("SXFunction") else function.expand()
    order = function.name_in()
    if not set(order) <= {"t", "x", "p"}:
        order = (["x"], ["x", "p"], ["t", "x", "p"])[function.n_in() - 1]
        check_order(function.name_in(), "the function", order)
    rules = {
        getattr(casadi, f"OP_{name.upper()}"): rule
        for name, rule in _CASADI.items()
        if hasattr(casadi, f"OP_{name.upper()}")
    }

    def rate(t: Any, x: Any, values: Any) -> list[Any]:
        inputs = [{"t": [t], "x": x, "p": values}[name] for name in order]
        for index, name in enumerate(order):
            if function.nnz_in(index) != len(inputs[index]):
                raise InputError(
                    f"the function's {name} has {function.nnz_in(index)} entries, not {len(inputs[index])}."
                )
        rates, places = [0.0] * function.numel_out(0), function.sparsity_out(0).find()
        work: dict[int, Any] = {}
        for step in range(function.n_instructions()):
            code, sources, targets = (
                getattr(function, f"instruction_{part}")(step) for part in ("id", "input", "output")
            )
            if code == casadi.OP_OUTPUT:
                rates[places[targets[1]]] = work[sources[0]]
            elif code == casadi.OP_INPUT:
                work[targets[0]] = inputs[sources[0]][sources[1]]
            elif code == casadi.OP_CONST:
                work[targets[0]] = t.constant(function.instruction_constant(step))
            elif code in rules:
                work[targets[0]] = rules[code](*(work[source] for source in sources))
            else:
                found = next(
                    (name for name in dir(casadi) if name.startswith("OP_") and getattr(casadi, name) == code), code
                )
                raise TracingError(f"CasADi's {found} is not supported; build it from arithmetic, fmin, fmax and fabs.")
        return rates

    return ODE(rate, x0, p, t_span, **options)


_CASADI: dict[str, Callable[..., Any]] = {
    **{name: function.value for name, function in ELEMENTARY.items()},
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow")},
    **{name: getattr(np, name) for name in ("fabs", "fmin", "fmax", "log1p", "expm1", "hypot")},
    "div": operator.truediv,
    "constpow": operator.pow,
    "assign": operator.pos,
    "sq": np.square,
    "inv": np.reciprocal,
    "twice": lambda x: 2 * x,
}
