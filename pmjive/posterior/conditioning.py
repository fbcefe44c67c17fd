"""Condition on rows, a batch at a time: the one way from data to scores, for every solver.

Every cell enters through a Gaussian term ``tau_j (h eta - w eta**2 / 2)`` in its linear predictor
``eta = t' c_j``, where t are its row's regressors and c its feature's coefficients. A Gaussian cell
has the weight ``w = 1`` and ``h = x``, a missing one has 0 for both, and any other has a
pseudo-observation. Rows of one pattern share their weights, as do features of one class, so that
complete data need a single small matrix. The posterior may have a leading dimension of draws.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pmjive.backend.ops import moments_by_class, multiply_by_class, outer_products
from pmjive.data.reading.rows import distinct_rows
from pmjive.model.score_priors import Scores
from pmjive.posterior.parameters import BlockPosterior, ParameterPosterior
from pmjive.support.types import Array, Moments

#: The most patterns in a batch, each of which holds a few small matrices at once.
PATTERNS = 1024
# With this many patterns and classes, halving a product saves more than picking its entries costs.
_MANY = 128


class Cells(NamedTuple):
    """One block's Gaussian terms in some rows."""

    values: Array  # (row, feature): h
    weights: Array  # (pattern, class): w
    classes: Array  # (feature)


class Batch(NamedTuple):
    design: Array  # (row, term)
    pattern: Array  # (row)
    sizes: Array  # (pattern): subjects
    blocks: Sequence[Cells]


class Conditional(NamedTuple):
    batch: Batch
    scores: Scores
    regressors: Array  # (..., row, regressor): the design, then the factors' means
    #: (..., row): the logarithm of the integral, over the factors, of the prior times the cells'
    #: terms.
    log_integral: Array

    def of(self, block: BlockPosterior) -> tuple[Array, Array]:
        """A block's regressors by row, and the covariance of its factors by pattern."""
        if len(block.columns) == self.regressors.shape[-1]:
            return self.regressors, self.scores.covariance
        q = self.batch.design.shape[1]
        own = block.columns[q:] - q
        covariance = self.scores.covariance.take(own, -2).take(own, -1)
        return self.regressors[..., block.columns], covariance

    def draw(self, rng: np.random.Generator) -> Array:
        standard = rng.standard_normal(self.scores.mean.shape)
        return self.scores.mean + multiply_by_class(standard, self.scores.root, self.batch.pattern)

    @property
    def variance(self) -> Array:
        """(..., row, factor)."""
        variance: Array = np.einsum("...cc->...c", self.scores.covariance)
        return variance[..., self.batch.pattern, :]


def feature_classes(observed: Array) -> Array:
    """Number a block's features by when they are missing; all apart, if most differ."""
    found = distinct_rows(observed.T)[1]
    return np.arange(len(found)) if found.max() > len(found) / 2 else found


def condition(posterior: ParameterPosterior, batch: Batch) -> Conditional:
    """The best distribution of each row's factors, given that of the parameters.

    The cells give the regressors the precision ``sum_j w_j tau_j E[c_j c_j']`` and the linear term
    ``sum_j h_j tau_j E[c_j]``. The design is known, and the score prior does the rest.
    """
    q, size, lead = posterior.n_terms, posterior.size, posterior.blocks[0].mean.shape[:-2]
    precision = np.zeros((*lead, len(batch.sizes), size * size))
    linear = np.zeros((*lead, len(batch.pattern), size))
    for block, cells in zip(posterior.blocks, batch.blocks, strict=True):
        if cells.weights.any():
            columns, scaled = block.columns, block.mean * block.precision[..., None]
            pairs = (columns[:, None] * size + columns).ravel()
            entries = slice(None) if len(columns) == size else pairs
            precision[..., entries] += _mixed(cells.weights, _moments(block, scaled, cells))
            linear[..., columns] += cells.values @ scaled
    precision = precision.reshape(*lead, -1, size, size)
    design = np.broadcast_to(batch.design, (*lead, *batch.design.shape))
    known = multiply_by_class(design, precision[..., :q, :], batch.pattern)
    left = linear - known
    scores = posterior.prior.condition(precision[..., q:, q:], left[..., q:], batch.pattern)
    regressors = np.concatenate([design, scores.mean], axis=-1)
    explained = (regressors * left).sum(axis=-1) + (design * linear[..., :q]).sum(axis=-1)
    log_integral = (explained + scores.log_det[..., batch.pattern]) / 2
    return Conditional(batch, scores, regressors, log_integral)


def _mixed(weights: Array, matrices: Array) -> Array:
    """``weights @ matrices``, whose rows are symmetric matrices; if many, from one triangle."""
    if min(weights.shape) < _MANY:
        return weights @ matrices
    size = math.isqrt(matrices.shape[-1])
    (a, b), position = np.tril_indices(size), np.empty((size, size), dtype=int)
    position[a, b] = position[b, a] = np.arange(len(a))
    found: Array = (weights @ matrices.take(a * size + b, axis=-1)).take(position.ravel(), axis=-1)
    return found


def _moments(block: BlockPosterior, scaled: Array, cells: Cells) -> Array:
    """(..., class, regressor squared): ``sum tau E[c c']`` over the features of each class."""
    n_classes, axes = cells.weights.shape[1], block.axes
    moments = moments_by_class(scaled, block.mean, cells.classes, n_classes)
    moments = moments.reshape(*moments.shape[:-2], -1)
    if axes.size:
        along = moments_by_class(block.precision[:, None], block.spread, cells.classes, n_classes)
        if n_classes < len(axes):
            moments += ((axes * along) @ axes.T).reshape(n_classes, -1)
        else:
            moments += along[:, 0] @ outer_products(axes.T)
    return moments


def summed(posterior: ParameterPosterior, found: Conditional) -> list[Array]:
    """A batch's sufficient statistics, which add up over batches.

    They are the scores' ``sum log|C P|`` and ``sum E[t t']``; then for each block ``sum h E[t]`` by
    feature, and ``sum w E[t t']`` by class.
    """
    batch, q, t = found.batch, posterior.n_terms, found.regressors
    sums = [batch.sizes @ found.scores.log_det, t.T @ t]
    sums[1][q:, q:] += np.tensordot(batch.sizes, found.scores.covariance, 1)
    for block, cells in zip(posterior.blocks, batch.blocks, strict=True):
        t, covariance = found.of(block)
        second = moments_by_class(t, t, batch.pattern, len(batch.sizes))
        second[:, q:, q:] += batch.sizes[:, None, None] * covariance
        by_class = _mixed(cells.weights.T, second.reshape(len(second), -1))
        sums += [cells.values.T @ t, by_class.reshape(-1, *second.shape[1:])]
    return sums


def linear_predictor(block: BlockPosterior, found: Conditional, f: float = 1) -> Moments:
    """Each cell's mean ``E[t]' E[c]`` and variance ``E[t' Cov(c) t] + f E[c]' Cov(t) E[c]``."""
    (t, covariance), q = found.of(block), found.batch.design.shape[1]
    if covariance.ndim == 3 and np.array_equal(found.batch.pattern, np.arange(len(t))):
        # Each row has a covariance of its own, so all of the variance is one large product.
        (a, b), w = np.tril_indices(covariance.shape[-1]), block.mean[:, q:]
        along = _quadratic(block.axes[q:].T, covariance) + np.square(t @ block.axes)
        rows = np.hstack([covariance[:, a, b] * np.where(a == b, f, 2 * f), along])
        variance = rows @ np.hstack([w[:, a] * w[:, b], block.spread]).T
        return t @ block.mean.T, np.maximum(variance, 0, out=variance)
    variance = _quadratic(block.mean[..., q:], f * covariance)[..., found.batch.pattern, :]
    if block.axes.size:
        along = _quadratic(block.axes[q:].T, covariance)[found.batch.pattern]
        variance += (along + np.square(t @ block.axes)) @ block.spread.T
    return t @ block.mean.mT, np.maximum(variance, 0, out=variance)


def _quadratic(vectors: Array, matrices: Array) -> Array:
    """(..., matrix, vector): each ``v' M v``, by way of the smaller array."""
    if matrices.shape[-3] <= matrices.shape[-1]:
        vectors = vectors[..., None, :, :]
        found: Array = ((vectors @ matrices) * vectors).sum(axis=-1)
        return found
    return matrices.reshape(*matrices.shape[:-2], -1) @ outer_products(vectors).mT
