"""The methods that rest on relaxed residuals, in order of preference."""

from odebound.methods.implicit.cao_khan import CaoKhan
from odebound.methods.method import Method
from odebound.methods.ode.implicit_euler import ImplicitEuler
from odebound.methods.ode.song_khan import SongKhan

METHODS: tuple[type[Method], ...] = (CaoKhan, ImplicitEuler, SongKhan)
