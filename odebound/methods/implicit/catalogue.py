"""The methods that rest on relaxed residuals, in order of preference."""

from odebound.methods.implicit.cao_khan import CaoKhan
from odebound.methods.method import Method

METHODS: tuple[type[Method], ...] = (CaoKhan,)
