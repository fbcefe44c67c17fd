"""Rows of weighted cells, the factors that they imply, and the sums that update the parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pmjive.solvers.variational import graphs
from pmjive.solvers.variational.belief import Belief
from pmjive.support.types import Array


class Cells(NamedTuple):
    """One block's Gaussian terms in some rows."""

    values: Array  # (row, feature): weight times value
    weights: Array  # (pattern, class)
    classes: Array  # (feature)


class Batch(NamedTuple):
    design: Array  # (row, term)
    pattern: Array  # (row)
    sizes: Array  # (pattern): subjects
    blocks: Sequence[Cells]


class Factors(NamedTuple):
    regressors: Array  # (row, regressor): the design, then the factors' means
    covariance: Array  # (pattern, regressor, regressor); 0 for the design
    by_row: Array  # the two parts of the divergence from the prior
    by_pattern: Array

    def of(self, columns: Array) -> tuple[Array, Array]:
        """The means and covariances of some regressors."""
        if len(columns) == self.regressors.shape[1]:
            return self.regressors, self.covariance
        size = self.regressors.shape[1]
        flat = self.covariance.reshape(-1, size * size).take(_entries(columns, size), axis=1)
        return self.regressors[:, columns], flat.reshape(-1, len(columns), len(columns))


def condition(belief: Belief, batch: Batch) -> Factors:
    """The best distribution of each row's factors, given the belief about the parameters."""
    q, size, n_patterns = belief.n_terms, belief.size, len(batch.sizes)
    precision, raw = np.zeros((n_patterns, size * size)), np.zeros((len(batch.pattern), size))
    for block, cells in zip(belief.blocks, batch.blocks, strict=True):
        said = block.mean, block.axes, block.spread, block.precision
        matrices, vectors = graphs.information(cells.weights.shape[1] == 1)(
            *said, cells.classes, cells.weights, cells.values
        )
        where = slice(None) if len(block.columns) == size else _entries(block.columns, size)
        precision[:, where] += matrices.reshape(n_patterns, -1)
        raw[:, block.columns] += vectors
    parts = precision.reshape(n_patterns, size, size)
    mean, inner, by_row, by_pattern = graphs.factors()(
        parts[:, q:, q:],
        parts[:, :q, q:],
        raw[:, q:],
        batch.design,
        batch.pattern,
        belief.prior_precision,
    )
    parts[:, :q], parts[:, :, :q], parts[:, q:, q:] = 0, 0, inner
    return Factors(np.hstack([batch.design, mean]), parts, by_row, by_pattern)


def summed(belief: Belief, batch: Batch, factors: Factors) -> list[Array]:
    """The factors' divergence, ``sum E[t t']``, then each block's two sums. These add up."""
    t = factors.regressors
    found = [
        factors.by_row.sum() + batch.sizes @ factors.by_pattern,
        t.T @ t + np.tensordot(batch.sizes, factors.covariance, 1),
    ]
    for block, cells in zip(belief.blocks, batch.blocks, strict=True):
        rows = batch.pattern, batch.sizes, cells.weights, cells.values
        found += graphs.sums()(*factors.of(block.columns), *rows)
    return found


def predictor(belief: Belief, k: int, factors: Factors, pattern: Array) -> tuple[Array, Array]:
    """The mean and variance of a block's linear predictor, each (row, feature)."""
    block = belief.blocks[k]
    regressors, covariance = factors.of(block.columns)
    mean, variance = graphs.predictor()(
        regressors, covariance[pattern], block.mean, block.axes, block.spread
    )
    return mean, np.maximum(variance, 0)


def _entries(columns: Array, size: int) -> Array:
    entries: Array = (columns[:, None] * size + columns).ravel()
    return entries
