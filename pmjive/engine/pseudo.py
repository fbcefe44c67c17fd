"""Pseudo-observations, by which a cell of any family becomes a Gaussian term.

The term has the gradient and the curvature that the cell's log density has, on average, under the
current distribution of its linear predictor (Khan and Lin, 2017). At a fixed point the ELBO of the
true likelihood is at a maximum.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmjive.data.preprocessing.row_data import RowData
from pmjive.engine import cell_loop
from pmjive.model import constants
from pmjive.model.observation import NARROWEST, Observation, tiles
from pmjive.posterior.parameters import BlockPosterior, ParameterPosterior
from pmjive.support.types import Array, Moments


class Refreshed(NamedTuple):
    eta: Array  # (row, feature): the linear predictor's mean, with its offset
    sd: Array
    #: (row): the cells' expected log density, less the expectation of their pseudo-observations
    #: and less the terms of `Observation.fixed`.
    remainder: Array


def refresh(
    observation: Observation,
    block: BlockPosterior,
    values: Array,
    offsets: Array,
    linear_predictor: Moments,
    terms: tuple[Array, Array],
    damping: float | None,
    n_nodes: int,
) -> Refreshed:
    """Move the `terms` w and h, in place, towards ``w = curvature, h = gradient + w E[eta]``.

    A `damping` of None sets them anew, for factors that are known already. The arrays of the
    `linear_predictor` are overwritten.
    """
    mean, variance = linear_predictor
    w, h = terms
    # Before the first move the factors have their prior, under which a count's expected curvature
    # can be astronomical. So that move is made for a narrow distribution.
    first_move = damping is not None and not w[0].any() and not w.any()
    widest = constants.FIRST_SD if first_move else constants.WIDEST_SD
    share = 1.0 if first_move or damping is None else damping
    # For the same reason, a rate that has overshot all counts by far takes the term of a lower one.
    if block.ceiling is not None and (mean.max(axis=0) > block.ceiling + constants.PULL).any():
        highest = np.fmax(np.log1p(values) - offsets, block.ceiling)
        np.minimum(mean, highest + constants.PULL, out=mean)

    if observation.compiled and observation.family._kernel:
        cells = values, mean, variance, w, h
        settings = widest, share, n_nodes
        remainder = cell_loop.update(observation, block.own, cells, offsets, settings)
        return Refreshed(mean, variance, remainder)

    natural = observation.natural(block.own)
    remainder = np.empty(len(values))
    for rows in tiles(values):
        eta = mean[rows] + offsets[rows]
        sd = np.sqrt(variance[rows]).clip(NARROWEST, widest)
        density, gradient, curvature = observation.expected(values[rows], eta, sd, natural, n_nodes)
        curvature = np.maximum(curvature, np.abs(gradient) * (1 / constants.PULL))
        if share == 1:
            w[rows] = curvature
            h[rows] = gradient + curvature * mean[rows]
        elif share:
            w[rows] += share * (curvature - w[rows])
            h[rows] += share * (gradient + curvature * mean[rows] - h[rows])
        second_moment = mean[rows] ** 2 + variance[rows]
        expected_terms = np.vecdot(h[rows], mean[rows]) - np.vecdot(w[rows], second_moment) / 2
        remainder[rows] = density.sum(axis=1) - expected_terms
        mean[rows] = eta
        variance[rows] = sd
    return Refreshed(mean, variance, remainder)


def ceilings(data: RowData, observations: Sequence[Observation]) -> dict[int, Array]:
    """By block of counts, each feature's highest log rate, with one count added.

    No count is predicted at a higher rate. An expected count rests on the upper tail of its linear
    predictor, of which the data say nothing beyond that; and where a feature is off in most
    subjects, the normal tail is far too long.
    """
    return {
        k: np.log(np.fmax.reduce((data.values[k] + 1) * np.exp(-data.offsets[:, k, None])))
        for k, observation in enumerate(observations)
        if observation.family.support == "count"
    }


def with_ceilings(
    posterior: ParameterPosterior, by_block: Mapping[int, Array]
) -> ParameterPosterior:
    return posterior.with_blocks(
        replace(block, ceiling=by_block.get(k)) for k, block in enumerate(posterior.blocks)
    )
