"""Rows with censored cells, where the cells of a class of features all have their average weight.

Rows then share their covariance, and a pass costs little more than without limits. That serves the
search for a structure. To second order about its linear predictor's mean m, a censored cell has

    E[log Phi] = log Phi(a) - lost Var(eta) / (2 sigma**2),      a = side (m - limit) / sigma

so its weight is the tail's `lost`, and a measured cell's is 1. With their average w, and x at its
expectation beyond the limit, ``h = x - (1 - w) m`` gives every cell its own gradient. The weight 1
would be the EM's bound, which overcharges a factor for its uncertainty and so loses weak ones.
"""

from collections.abc import Mapping

import numpy as np

from pmjive.components.truncation import Tail
from pmjive.engine.censored import CensoredCells
from pmjive.engine.rows import RowConditional, RowUnits
from pmjive.model import constants
from pmjive.posterior.parameters import BlockPosterior, ParameterPosterior
from pmjive.support.types import Array


class AveragedRows(RowUnits):
    def __init__(self, rows: RowUnits, unknown: Mapping[int, CensoredCells]) -> None:
        """`rows` take the `unknown` cells for measured. A missing one has an infinite limit."""
        super().__init__(rows.data, rows.rows, rows.observations, rows.patterns, rows.cells)
        self.unknown = unknown
        self._filled = {k: self.cells[k].values.copy() for k in unknown}
        self._observed = {k: self.cells[k].weights.copy() for k in unknown}
        self._n_cells = {k: np.isfinite(self.data.values[k]).sum(axis=0) for k in unknown}
        self._totals: dict[int, tuple[Array, float]] = {}

    def condition(self, posterior: ParameterPosterior) -> RowConditional:
        """Also moves the terms to the linear predictors' new means."""
        conditional = super().condition(posterior)
        for k in self.unknown:
            block = posterior.blocks[k]
            eta = conditional.regressors.take(block.columns, axis=1) @ block.mean.T
            if block.sites is not None:
                eta += block.sites.mean.T[self.data.site]
            self._move(k, block, eta)
        return conditional

    def totals(self, k: int, block: BlockPosterior) -> tuple[Array, Array, float]:
        if k not in self.unknown:
            return super().totals(k, block)
        return self._n_cells[k], *self._totals[k]

    def _move(self, k: int, block: BlockPosterior, eta: Array) -> None:
        cells = self.unknown[k]
        linear, weights, classes = self.cells[k]
        site_noise = block.residuals.site_noise
        mean = eta.take(cells.positions)
        sd = (block.precision**-0.5)[cells.feature] * np.sqrt(site_noise)[cells.site]
        tail = Tail.at(cells.side * (mean - cells.limit) / sd)
        filled = self._filled[k]
        filled.put(cells.positions, mean + cells.side * sd * tail.hazard)

        lacking = np.bincount(cells.feature, 1 - tail.lost, len(classes))
        share = np.bincount(classes, lacking) / np.bincount(classes, self._n_cells[k]).clip(1)
        share = np.minimum(share, 1 - constants.LEAST_WEIGHT)
        np.multiply(self._observed[k], 1 - share, out=weights)
        held_back = (self._observed[k] * share)[:, classes]
        held_back = eta * (held_back if len(weights) == 1 else held_back[self.patterns.of_row])
        np.subtract(filled, held_back, out=linear)

        by_row = (1 / site_noise)[self.data.site]
        squares = by_row @ (np.square(filled) - held_back * eta) + lacking / block.precision
        entropy = np.log(sd).sum() + len(sd) * np.log(2 * np.pi * np.e) / 2
        entropy += tail.log_probability.sum() - tail.depth @ tail.hazard / 2
        n_cells = self.patterns.sizes * (self._observed[k] @ np.bincount(classes))
        of_sites = n_cells @ np.log(site_noise)[self.patterns.site] / 2
        self._totals[k] = squares, float(entropy - of_sites)
