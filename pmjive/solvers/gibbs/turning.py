"""Rotations within groups, ``Z Q`` and ``W Q``, by Hamiltonian Monte Carlo.

Where two components are of about one size, their priors hardly mind how they are rotated. Shears
could get there only by many short steps, each of which also stretches the scores. So all planes of
rotation move at once here, along the priors' gradient (Duane et al., 1987, section 3).
"""

from collections.abc import Sequence

import numpy as np

from pmjive.solvers.gibbs.metropolis import StepSizes, accepted
from pmjive.solvers.gibbs.moves import Scores, Table, Torque
from pmjive.support.types import Array

# With the step sizes that tuning finds, these cover about one standard deviation of an angle.
_LEAPFROGS = 6
# The mass follows about this many recent sweeps.
_MEMORY = 50


class Turning:
    """One chain's."""

    def __init__(self, planes: Array) -> None:
        """`planes` (factor, factor) flags the pairs that may turn, above the diagonal."""
        self.planes = planes
        #: Each angle's mean squared gradient, which is its Fisher information.
        self._information = np.zeros(planes.shape)
        self._count = 0
        self._steps = StepSizes((), 0.3)

    def drawn(
        self,
        parts: Sequence[Scores],
        tables: Sequence[Table],
        tuning: bool,
        rng: np.random.Generator,
    ) -> Array:
        """Q. Cayley's transform makes each step a rotation, and reverses with the momentum."""
        identity = np.eye(len(self.planes))
        start = self._torque(parts, tables, identity)
        if tuning or not self._count:
            self._count += 1
            self._information += (start.matrix**2 - self._information) / min(self._count, _MEMORY)
        mass = self._information + 1  # no angle needs steps of more than a radian
        step = self._steps.drawn(rng)
        first = self.planes * np.sqrt(mass) * rng.standard_normal(mass.shape)

        momentum = first
        rotation = identity
        torque = start
        for _ in range(_LEAPFROGS):
            momentum = momentum + step / 2 * torque.matrix
            angles = step * momentum / mass
            half = (angles - angles.T) / 2
            rotation = rotation @ np.linalg.solve(identity - half, identity + half)
            torque = self._torque(parts, tables, rotation)
            momentum = momentum + step / 2 * torque.matrix

        kinetic = ((momentum**2 - first**2) / mass).sum() / 2
        moves = accepted(np.asarray(torque.log_density - start.log_density - kinetic), rng)
        if tuning:
            self._steps.tune(moves)
        return rotation if moves else identity

    def _torque(self, parts: Sequence[Scores], tables: Sequence[Table], rotation: Array) -> Torque:
        """With the gradient in each plane's angle."""
        terms = [part.turned(rotation) for part in parts]
        terms += [table.turned(rotation) for table in tables]
        matrix = np.sum([term.matrix for term in terms], axis=0)
        return Torque(sum(term.log_density for term in terms), self.planes * (matrix - matrix.T))
