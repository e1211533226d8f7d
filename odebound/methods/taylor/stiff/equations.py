"""The rates and jumps of a model, in the forms that a stiff step evaluates."""

from collections.abc import Sequence

import numpy as np

from odebound.engines.interface import Array
from odebound.graph.node import Node, as_node
from odebound.methods.taylor.integrator import Precision
from odebound.methods.taylor.ring import ring
from odebound.methods.taylor.slopes import slopes
from odebound.methods.taylor.stiff.balls import Ball
from odebound.methods.taylor.stiff.expressions import Expressions, Models, Setting, Symbols

_DEGREE_OF_SLOPES = 2  # they only multiply errors


class Map:
    """A function N v of the states, with the derivatives of its terms v."""

    def __init__(self, matrix: Ball, terms: Sequence[Node], symbols: Symbols, precision: Precision):
        self.matrix = matrix
        entries, own = slopes(terms, symbols.states) or {(0, 0): as_node(0.0)}, precision.ring
        self._rows, self._columns = np.array(list(entries)).T
        self._shape, derivatives = (len(matrix.middle), len(symbols.states)), list(entries.values())
        coarse = precision._replace(ring=ring(own.variables, min(own.degree, _DEGREE_OF_SLOPES)))
        self.terms, self.slopes = Expressions(terms, symbols, precision), Expressions(derivatives, symbols, coarse)
        self._centre = Expressions([*terms, *derivatives], symbols, precision._replace(ring=ring(0, 0)))

    def polynomials(self, setting: Setting, series: Array) -> Array:
        """The values on the states' polynomials, with no bound."""
        terms = self.terms.forward(setting, Models(series, np.zeros(series.shape[:2])))[0].coefficients
        return np.asarray(self.matrix.middle @ terms.reshape(*terms.shape[:2], -1)).reshape(series.shape)

    def linearised(self, setting: Setting, line: Array) -> tuple[Array, Array]:
        """The values [box, row, power] and the Jacobian [box, row, column, power] along the centres of the boxes."""
        steady = setting.steady.coefficients[..., :1]
        setting = setting._replace(steady=Models(steady, np.zeros(steady.shape[:2])))
        found = self._centre.forward(setting, Models(line[..., None], np.zeros(line.shape[:2])))[0].coefficients[..., 0]
        (boxes, _, orders), count = found.shape, self.terms.count
        derivatives = np.zeros((boxes, count, self._shape[1], orders))
        derivatives[:, self._rows, self._columns] = found[:, count:]
        jacobian = self.matrix.middle @ derivatives.reshape(boxes, count, -1)
        return self.matrix.middle @ found[:, :count], jacobian.reshape(boxes, *self._shape, orders)

    def jacobian(self, left: Ball, right: Ball, setting: Setting, states: Models) -> Models:
        """Models [half, box, row, column] of left (dv/dx) right. The products come first, so that terms can cancel."""
        coefficients, remainder = self.slopes(setting, states)[0]
        columns = Ball(right.middle.swapaxes(-1, -2), right.radius.swapaxes(-1, -2))[..., None, :, self._columns]
        weights = (left[..., None, self._rows] * columns).reshape(len(left.middle), -1, len(self._rows))
        found, remainder = weights.of_models(coefficients.reshape(*remainder.shape, -1), remainder)
        shape = *remainder.shape[:2], *self._shape
        return Models(found.reshape(*shape, *coefficients.shape[-2:]), remainder.reshape(shape))
