"""Rotations of scores and loadings together, by Hamiltonian Monte Carlo (Duane et al., 1987).

Where two components are of about one size, their priors hardly mind how they are rotated. Shears
could get there only by many short steps, each of which also stretches the scores. So all planes of
rotation move at once here, along the posterior's gradient.

A plane within a group changes no linear predictor. A plane between two groups changes those of the
blocks that have just one of them, whose likelihood then counts too. That is how variance passes
between a shared component and a block's own.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pmjive.solvers.gibbs.metropolis import StepSizes, accepted
from pmjive.solvers.gibbs.moves import CoefficientTable, Scores, Torque
from pmjive.support.types import Array

# At the size of the paper, four halve the slowest covariances' effective size; eight add nothing.
_LEAPFROGS = 6
# The mass follows about this many recent sweeps.
_MEMORY = 50

#: A block's log-likelihood and its gradient in M, where the block's signal is ``Z M W'``.
SignalDensity = Callable[[Array], tuple[float, Array]]


class Turn(NamedTuple):
    of_scores: Array  # Q
    of_tables: list[Array]  # each table's own rotation of its factors


def signal_density(
    weights: Array, linear: Array, scores: Array, loadings: Array, precision: Array
) -> SignalDensity:
    """For the Gaussian terms ``precision (linear s - weights s**2 / 2)`` in each cell's signal s.

    `weights` has one column if all features have the same, and then cross-products suffice.
    """
    scaled = loadings * precision[:, None]
    pull = scores.T @ (linear @ scaled)
    if weights.shape[1] == 1:
        of_scores = scores.T @ (weights * scores)
        of_loadings = loadings.T @ scaled

    def density(matrix: Array) -> tuple[float, Array]:
        if weights.shape[1] == 1:
            pushed = of_scores @ matrix @ of_loadings
        else:
            pushed = scores.T @ ((weights * (scores @ matrix @ loadings.T)) @ scaled)
        return float(np.vdot(matrix, pull - pushed / 2)), pull - pushed

    return density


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
        tables: Sequence[CoefficientTable],
        signals: Sequence[SignalDensity],
        tuning: bool,
        rng: np.random.Generator,
    ) -> Turn:
        """There are `signals`, one for each table, only if some planes lie between groups."""
        unturned = Turn(np.eye(len(self.planes)), [np.eye(len(table.factors)) for table in tables])
        start = self._torque(parts, tables, signals, unturned)
        if tuning or not self._count:
            self._count += 1
            self._information += (start.matrix**2 - self._information) / min(self._count, _MEMORY)
        mass = self._information + 1  # no angle needs steps of more than a radian
        step = self._steps.drawn(rng)
        first = self.planes * np.sqrt(mass) * rng.standard_normal(mass.shape)

        momentum = first
        turn = unturned
        torque = start
        for _ in range(_LEAPFROGS):
            momentum = momentum + step / 2 * torque.matrix
            turn = _further(turn, tables, step * momentum / mass)
            torque = self._torque(parts, tables, signals, turn)
            momentum = momentum + step / 2 * torque.matrix

        kinetic = ((momentum**2 - first**2) / mass).sum() / 2
        moves = accepted(np.asarray(torque.log_density - start.log_density - kinetic), rng)
        if tuning:
            self._steps.tune(moves)
        return turn if moves else unturned

    def _torque(
        self,
        parts: Sequence[Scores],
        tables: Sequence[CoefficientTable],
        signals: Sequence[SignalDensity],
        turn: Turn,
    ) -> Torque:
        """With the gradient in each plane's angle."""
        log_density = 0.0
        matrix = np.zeros(self.planes.shape)
        for part in parts:
            torque = part.turned(turn.of_scores)
            log_density += torque.log_density
            matrix += torque.matrix
        for table, rotation in zip(tables, turn.of_tables, strict=True):
            torque = table.turned(rotation)
            log_density += torque.log_density
            matrix[table.square] += torque.matrix
        for signal, table, rotation in zip(signals, tables, turn.of_tables, strict=False):
            log_likelihood, gradient = signal(turn.of_scores[:, table.factors] @ rotation.T)
            log_density += log_likelihood
            with_others = turn.of_scores.T @ gradient @ rotation
            with_others[table.factors] = 0  # among its own factors, the loadings follow
            matrix[:, table.factors] += with_others
        return Torque(log_density, self.planes * (matrix - matrix.T))


def _further(turn: Turn, tables: Sequence[CoefficientTable], angles: Array) -> Turn:
    skew = angles - angles.T
    of_tables = [
        rotation @ _cayley(skew[table.square])
        for rotation, table in zip(turn.of_tables, tables, strict=True)
    ]
    return Turn(turn.of_scores @ _cayley(skew), of_tables)


def _cayley(skew: Array) -> Array:
    """A rotation by nearly these angles, which the opposite angles undo exactly."""
    identity = np.eye(len(skew))
    return np.asarray(np.linalg.solve(identity - skew / 2, identity + skew / 2))
