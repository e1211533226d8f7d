"""The range of a polynomial on [-1, 1] in each variable.

The better of two bounds is taken. One is exact for each variable's linear and square terms. The other starts from
the corner that the linear part points to, and is exact wherever that part dominates.
"""

from odebound.engines.native.program import Program
from odebound.engines.native.routine import Index, Routine, Vectors
from odebound.graph.scalar import Scalar, less, less_equal, maximum, minimum, select
from odebound.methods.taylor.memory import PARAMETERS, Memory
from odebound.methods.taylor.tape import Header


def write_lowest(program: Program) -> Routine:
    """lowest(tape, polynomial, sign, result) gives a lower bound of sign * polynomial, and its value at a corner."""
    with program.routine("lowest", *PARAMETERS, Vectors, Index, Vectors) as routine:
        *tape, polynomial, direction, result = routine.parameters
        memory, sign = Memory(routine, *tape), direction.as_scalar()
        variables, degree = memory.header(Header.VARIABLES), memory.header(Header.DEGREE)
        even, degrees, squares = (memory.table(x) for x in (Header.EVEN, Header.DEGREES, Header.SQUARES))
        corner, spare, term = memory.scratch(0), memory.scratch(1), routine.local(1)

        def parabola(variable: Index) -> Scalar:
            """The least of a z + b z^2, less the min(b, 0) that the square term is counted with below."""
            a = sign * polynomial[variable + 1]
            b = maximum(sign * polynomial[squares[variable]], 0.0) * squares[variable].at_most(1).as_scalar()
            corner[variable], spare[variable] = select(less(0, a), -1.0, 1.0), abs(a)
            return select(less_equal(2 * b, abs(a)), b - abs(a), -a * (a / (4 * b)))

        def alone(monomial: Index) -> Scalar:
            c = sign * polynomial[monomial]
            return select(less(0, even[monomial].as_scalar()), minimum(c, 0.0), -abs(c))

        def at_corner(monomial: Index) -> Scalar:
            """A term that is positive at the corner falls, away from it, no faster than its size times its degree."""
            factors = memory.table(Header.FACTORS).after(monomial * degree)
            term[0] = sign * polynomial[monomial]
            with routine.count(degrees[monomial]) as index:
                term[0] = term[0] * corner[factors[index]]
            with routine.count(degrees[monomial]) as index:
                spare[factors[index]] = spare[factors[index]] - maximum(term[0], 0.0)
            return term[0]

        constant, higher = sign * polynomial[0], (memory.size, variables + 1)
        by_terms = routine.total(variables, 0, parabola) + routine.total(*higher, alone)
        value = routine.total(*higher, at_corner) - routine.total(variables, 0, lambda v: abs(polynomial[v + 1]))
        from_corner = value + 2 * routine.total(variables, 0, lambda v: minimum(spare[v], 0.0))
        varying = routine.total(memory.size, 1, lambda monomial: abs(polynomial[monomial]))
        rounding = memory.rounding * (2 * degree + 2).as_scalar() * varying + 5e-16 * abs(constant) + memory.tiny
        result.write([constant + (maximum(by_terms, from_corner) - rounding), constant + value])
    return routine
