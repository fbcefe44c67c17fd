"""Subjects one by one: their factors under a belief, whatever their blocks' families."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmjive.model.observation import Observation
from pmjive.solvers.variational import links
from pmjive.solvers.variational.belief import Belief
from pmjive.solvers.variational.standins import StandIns, Table
from pmjive.support.types import Array


@dataclass(eq=False)
class Subjects:
    """All of them, or a sample, for the tests of sharing."""

    table: Table
    observations: Sequence[Observation]
    used: int  # degrees of freedom that the design takes
    blocks: list[Array]  # residuals before any factor, in units of noise
    live: StandIns | None = None  # the fit's own source, if it has the subjects' factors

    @cached_property
    def has(self) -> Array:
        return np.column_stack([~np.isnan(x).all(axis=1) for x in self.table.values])

    @cached_property
    def tester(self) -> links.Tester:
        return links.Tester(self.blocks, self.has, self.used)

    def factors(self, belief: Belief) -> tuple[Array, Array]:
        """Their means, and the average of their covariances."""
        source, q = self.live or self._source, belief.n_terms
        means, total = [], np.zeros((belief.size, belief.size))
        for batch, found in source.conditioned(belief):
            means.append(found.regressors[:, q:])
            total += np.tensordot(batch.sizes, found.covariance, 1)
        return np.concatenate(means), total[q:, q:] / len(self.has)

    @cached_property
    def _source(self) -> StandIns:
        return StandIns(self.table, self.observations)
