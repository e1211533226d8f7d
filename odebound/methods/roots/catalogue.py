"""The methods that rest on relaxed residuals, in order of preference."""

from odebound.methods.implicit_euler.method import ImplicitEuler
from odebound.methods.inequalities.song_khan import SongKhan
from odebound.methods.method import Method
from odebound.methods.roots.cao_khan import CaoKhan

METHODS: tuple[type[Method], ...] = (CaoKhan, ImplicitEuler, SongKhan)
