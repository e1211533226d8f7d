"""Song and Khan's optimisation-based relaxations of the states.

The rate of convex[i] is the least value of f[i]'s convex relaxation over all states between the two relaxations,
with state i at convex[i]. Scott and Barton let each occurrence of a state take its own worst value, so their rate is
never higher. The programs' multipliers give the rates of the subgradients.
"""

from dataclasses import dataclass
from typing import ClassVar

from odebound.methods.method import Relaxer, Relaxing
from odebound.methods.workspace import Workspace
from odebound.models.ode import ODE


@dataclass(frozen=True)
class SongKhan(Relaxing):
    """Relaxations whose rates solve convex programs. Never looser than `ScottBarton`, and slower."""

    name: ClassVar[str] = "song-khan"
    covers = (ODE,)

    def relaxer(self, workspace: Workspace) -> Relaxer:
        from odebound.methods.inequalities.song_khan_rates import OptimisingRelaxer

        return OptimisingRelaxer(workspace)
