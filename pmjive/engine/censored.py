"""A batch's censored cells. They stay Gaussian, with a noise, but their terms move as
pseudo-observations do (`model.censoring`).
"""

from typing import NamedTuple

import numpy as np

from pmjive.data.preprocessing.row_data import RowData
from pmjive.model import censoring
from pmjive.posterior.parameters import BlockPosterior
from pmjive.support.types import Array, Moments


class Beyond(NamedTuple):
    """What a block's sums lack if they take each censored cell for a measured one.

    That would be a value ``y = h / w`` with the weight w, and a measured cell's normaliser.
    """

    squares: Array  # (feature): the expected squared residuals, less ``w E[(y - eta)**2]``
    constant: float  # the rest of the cells' terms of the ELBO
    log_density: Array  # (row): all that a row's log density lacks


class CensoredCells(NamedTuple):
    """Those of one block, as flat lists."""

    positions: Array  # in a (row, feature) array
    row: Array
    feature: Array
    site: Array
    limit: Array
    side: Array

    @classmethod
    def of(cls, data: RowData, k: int) -> "CensoredCells":
        positions = np.flatnonzero(data.sides[k])
        row, feature = np.divmod(positions, data.sides[k].shape[1])
        side = data.sides[k][row, feature].astype(float)
        return cls(positions, row, feature, data.site[row], data.values[k][row, feature], side)

    def refresh(
        self,
        block: BlockPosterior,
        unit: Array,
        linear_predictor: Moments,
        terms: tuple[Array, Array],
        damping: float,
    ) -> Beyond:
        """Move the `terms` in place, by the share `damping` of the way."""
        n_rows, n_features = terms[0].shape
        mean, variance, w, h = (x.take(self.positions) for x in (*linear_predictor, *terms))
        scale = block.residuals.site_noise[self.site]
        noise = scale / block.precision[self.feature]
        matched = censoring.matched(mean, variance, w, h, noise, self.limit, self.side)
        w = (1 - damping) * w + damping * matched.w  # a difference would round a tiny weight to 0
        h = (1 - damping) * h + damping * matched.h
        terms[0].put(self.positions, w)
        terms[1].put(self.positions, h)

        lacking = matched.squares - w * (np.square(h / w - mean) + variance)
        normaliser = np.log(2 * np.pi * noise * unit[self.feature] ** 2)
        rest = matched.density + (normaliser + matched.squares / noise) / 2
        return Beyond(
            squares=np.bincount(self.feature, lacking / scale, n_features),
            constant=float(rest.sum()),
            log_density=np.bincount(self.row, rest - lacking / noise / 2, n_rows),
        )


def weighted_squares(w: Array, h: Array) -> Array:
    """By cell, ``w y**2`` for the value ``y = h / w``; and 0 for a cell that is missing."""
    return np.asarray(h * (h / np.where(w > 0, w, 1)))
