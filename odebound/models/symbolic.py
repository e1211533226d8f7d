"""ODEs from the forms in which SymPy and CasADi hold them."""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from odebound.errors import InputError, TracingError
from odebound.graph.argument_order import check_order
from odebound.graph.elementary import ELEMENTARY
from odebound.graph.node import as_node
from odebound.graph.stand_ins import with_stand_ins
from odebound.models.ode import ODE


def from_sympy(
    rates: Mapping[Any, Any], x0: Mapping[Any, Any], p: Mapping[Any, Any], t_span: Any, *, t: Any = None, **options: Any
) -> ODE:
    """An `ODE` from SymPy's expressions.

    Args:
        rates: The rate of each state. A state is a symbol, or a function such as x(t).
        x0: The initial value of each state: a number, a `(low, high)` pair, or an expression of the parameters.
        p: A number or a range for each parameter's symbol, as in `ODE`.
        t_span: The start and the end.
        t: The symbol of the time, if it is not named t.
        **options: Further keywords of `ODE`.

    Example:
        >>> import sympy
        >>> c, k = sympy.symbols("c k")
        >>> ob.from_sympy({c: -k * c**2}, {c: 1}, {k: (1, 2)}, (0, 1))
        ODE(states=['c'], variables=['k'], t_span=(0.0, 1.0))
    """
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
    for part in sympy.Tuple(*expressions).atoms(sympy.Function):
        elementary = str(type(part).__module__).startswith("sympy.functions.elementary")
        if not (part in rates or part in p or elementary or isinstance(part, sympy.Heaviside | sympy.Mod)):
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

    # SymPy would print a Heaviside step with an equality, which a rate may not hold.
    steps = [x.replace(sympy.Heaviside, sympy.Function("heaviside")) for x in expressions]
    rate = compiled([*rates, *p, time], steps)
    return ODE(lambda now, x, values: rate(*x, *values, now), start, parameters, t_span, **options)


def from_casadi(function: Any, x0: Any, p: Any, t_span: Any, **options: Any) -> ODE:
    """An `ODE` from a CasADi function.

    Args:
        function: A `casadi.Function` of (t, x, p), (x, p) or (x), with the rates as its one output. Inputs that have
            these names may be in any order.
        x0: The initial values, as in `ODE`.
        p: The parameters, as in `ODE`.
        t_span: The start and the end.
        **options: Further keywords of `ODE`.

    Example:
        >>> import casadi
        >>> x, p = casadi.SX.sym("x"), casadi.SX.sym("p")
        >>> ob.from_casadi(casadi.Function("rate", [x, p], [-p * x**2]), {"c": 1}, {"k": (1, 2)}, (0, 1))
        ODE(states=['c'], variables=['k'], t_span=(0.0, 1.0))
    """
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
                work[targets[0]] = as_node(rules[code](*(work[source] for source in sources)))
            else:
                found = next(
                    (name for name in dir(casadi) if name.startswith("OP_") and getattr(casadi, name) == code), code
                )
                raise TracingError(f"CasADi's {found} is not supported; build it from arithmetic, fmin, fmax and fabs.")
        return rates

    return ODE(rate, x0, p, t_span, **options)


_CASADI: dict[str, Callable[..., Any]] = {
    **{name: function.value for name, function in ELEMENTARY.items()},
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow", "lt", "le", "eq", "ne")},
    **{name: getattr(np, name) for name in ("fabs", "fmin", "fmax", "log1p", "expm1", "hypot")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "sign", "fmod", "copysign")},
    **{name: getattr(np, f"logical_{name}") for name in ("and", "or", "not")},
    "if_else_zero": lambda condition, x: np.where(condition, x, 0.0),
    "div": operator.truediv,
    "constpow": operator.pow,
    "assign": operator.pos,
    "sq": np.square,
    "inv": np.reciprocal,
    "twice": lambda x: 2 * x,
}
