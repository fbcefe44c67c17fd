"""The kernel for independent rows.

With the regressors t, which are a row's design d and its factors f, the cells give

    A = sum_j w_j tau_j E[c_j c_j']          b = sum_j tau_j E[(h_j - w_j a_j) c_j]

for a feature's coefficients c and its effect a at the row's site. Under the prior
``Normal(m, inv(P))`` the factors then have the covariance ``C = inv(P + A_ff)`` and the mean
``m + C (b_f - A_fd d - A_ff m)``.

Rows of one *pattern* share their weights and their site, and features of one *class* share their
weights, so that complete data need a single small matrix. A row may be a summary that stands in for
many subjects (`data.reading.rows`).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pmjive.backend.ops import (
    moments_by_class,
    multiply_by_class,
    outer_products,
    sums_by_class,
    whiten,
)
from pmjive.data.preprocessing.row_data import RowData
from pmjive.engine.sums import BlockSums, MeanSums, ResidualSums, SiteSums, no_pairs
from pmjive.engine.units import Conditional, Latents, Units
from pmjive.model.observation import Observation
from pmjive.model.score_priors import ScoreSums
from pmjive.posterior.parameters import BlockPosterior, ParameterPosterior
from pmjive.support.types import Array, Moments

# With this many patterns and classes, halving a product saves more than picking its entries costs.
_MANY = 128
# Draws are conditioned on a few at a time, in arrays of about this many numbers.
_DRAW_CELLS = 2**21


class Cells(NamedTuple):
    """One block's Gaussian terms."""

    values: Array  # (row, feature): h
    weights: Array  # (pattern, class): w
    classes: Array  # (feature)


class Patterns(NamedTuple):
    of_row: Array  # (row)
    sizes: Array  # (pattern): the subjects that it stands for; 0 if they have no data
    site: Array  # (pattern)


class RowUnits(Units):
    def __init__(
        self,
        data: RowData,
        rows: Array,
        observations: Sequence[Observation],
        patterns: Patterns,
        cells: Sequence[Cells],
    ) -> None:
        super().__init__(data, rows, observations)
        self.patterns = patterns
        self.cells = cells
        self._counts: dict[int, Array] = {}
        self._squares: dict[int, Array] = {}

    def condition(self, posterior: ParameterPosterior) -> "RowConditional":
        q = posterior.n_terms
        pattern = self.patterns.of_row
        precision, linear = self._evidence(posterior)
        prior = posterior.prior
        prior_mean = prior.mean(self.data.design)
        design = np.broadcast_to(self.data.design, (*prior_mean.shape[:-1], q))
        known = q if prior.slopes is None else posterior.size
        regressors = np.broadcast_to(np.concatenate([design, prior_mean], axis=-1), linear.shape)
        gradient = linear - multiply_by_class(
            regressors[..., :known], precision[..., :known, :], pattern
        )
        root = whiten(precision[..., q:, q:] + prior.precision)
        covariance = root.mT @ root
        deviation = multiply_by_class(gradient[..., q:], covariance, pattern)
        log_det = 2 * np.log(root.diagonal(0, -2, -1)).sum(axis=-1) + prior.log_det
        explained = np.vecdot(regressors, linear + gradient)
        explained += np.vecdot(deviation, gradient[..., q:])
        mean = regressors[..., q:] + deviation
        return RowConditional(self, posterior, mean, covariance, root, log_det, explained)

    def terms(self, k: int) -> tuple[Array, Array]:
        values, weights, classes = self.cells[k]
        if k in self.approximated:  # each row is then a pattern, and each feature a class
            return weights, values
        return weights.take(classes, axis=1)[self.patterns.of_row], values

    def draw(self, posterior: ParameterPosterior, rng: np.random.Generator) -> Latents:
        prior = posterior.prior
        standard = rng.standard_normal((len(self.data), posterior.rank))
        scores = prior.mean(self.data.design) + standard @ prior.root.T
        return Latents(scores, [0.0] * len(self.cells))

    def given(self, posterior: ParameterPosterior, scores: Array) -> "RowConditional":
        shape = len(self.patterns.sizes), posterior.rank, posterior.rank
        nothing = np.broadcast_to(0.0, shape)
        unused = np.empty(0)
        return RowConditional(self, posterior, scores, nothing, nothing, unused, unused)

    def personal_mean(self, k: int, block: BlockPosterior, signal: Array) -> float:
        return 0.0

    def personal_deviations(self, k: int, block: BlockPosterior, rng: np.random.Generator) -> float:
        return 0.0

    def draws_at_once(self, posterior: ParameterPosterior, width: int) -> int:
        if self.approximated:
            return 1
        size = posterior.size
        n_features = sum(len(cells.classes) for cells in self.cells)
        n_classes = sum(cells.weights.shape[1] for cells in self.cells)
        n_matrices = len(self.patterns.sizes) + n_classes + width
        row_width = size + width + n_features * (posterior.blocks[0].sites is not None)
        numbers = len(self.data) * row_width + n_matrices * size**2 + n_features * size
        return _DRAW_CELLS // numbers + 1

    def weighted(self, k: int, block: BlockPosterior) -> Cells:
        """A block's terms, divided by the sites' noise scales."""
        cells = self.cells[k]
        if block.sites is None:
            return cells
        site_noise = block.residuals.site_noise[self.patterns.site, None]
        values = cells.values / site_noise[self.patterns.of_row]
        return Cells(values, cells.weights / site_noise, cells.classes)

    def terms_changed(self, k: int) -> None:
        self._squares.pop(k, None)

    def totals(self, k: int, block: BlockPosterior) -> tuple[Array, Array, float]:
        """The `counts`, `squares` and `constant` of a block's sums."""
        values, weights, classes = self.cells[k]
        if k not in self._counts:
            self._counts[k] = (self.patterns.sizes @ weights)[classes]
            if k in self.approximated:
                self._counts[k] = np.isfinite(self.data.values[k]).sum(axis=0)
        counts = self._counts[k]
        if not self.observations[k].gaussian:
            return counts, np.zeros(len(classes)), 0.0
        if block.sites is None:
            if k not in self._squares:
                self._squares[k] = np.einsum("ij,ij->j", values, self._response(k))
            return counts, self._squares[k], 0.0
        site_noise = block.residuals.site_noise
        squares = (1 / site_noise)[self.data.site] @ (values * self._response(k))
        n_cells = self.patterns.sizes * ((weights > 0) @ np.bincount(classes))
        return counts, squares, -float(n_cells @ np.log(site_noise)[self.patterns.site]) / 2

    def _response(self, k: int) -> Array:
        """(row, feature): ``y = h / w``, and 0 where a cell is missing."""
        values, weights, _ = self.cells[k]
        return values / np.where(weights > 0, weights, 1) if k in self.censored else values

    def _evidence(self, posterior: ParameterPosterior) -> tuple[Array, Array]:
        """A by pattern, and b by row."""
        size = posterior.size
        draws = posterior.blocks[0].mean.shape[:-2]
        pattern = self.patterns.of_row
        precision = np.zeros((*draws, len(self.patterns.sizes), size * size))
        linear = np.zeros((*draws, len(pattern), size))
        for k, block in enumerate(posterior.blocks):
            if not self.cells[k].weights.any():
                continue
            values, weights, classes = self.weighted(k, block)
            n_classes = weights.shape[1]
            scaled = block.mean * block.precision[..., None]
            moments = moments_by_class(scaled, block.mean, classes, n_classes)
            moments = moments.reshape(*draws, n_classes, -1)
            spread = np.zeros((n_classes, 0))
            if block.axes.size:
                spread = sums_by_class(block.precision[:, None] * block.spread, classes, n_classes)
                moments += _covariances(block.axes, spread)
            entries: Array | slice = slice(None)
            if len(block.columns) < size:
                entries = (block.columns[:, None] * size + block.columns).ravel()
            precision[..., entries] += _mixed(weights, moments)
            if block.sites is not None:
                effects = block.sites.mean.mT[..., self.data.site, :]
                values = values - weights.take(classes, axis=1)[pattern] * effects
                along = (weights @ spread) * block.sites.axes[self.patterns.site]
                linear[..., block.columns] -= (along @ block.axes.T)[pattern]
            linear[..., block.columns] += values @ scaled
        return precision.reshape(*draws, -1, size, size), linear


@dataclass(eq=False)
class RowConditional(Conditional):
    units: RowUnits
    posterior: ParameterPosterior
    mean: Array
    covariance: Array
    root: Array  # (..., pattern, factor, factor): L, with the covariance L' L
    log_det: Array  # (..., pattern): log |C P|
    explained: Array  # (..., row): ``2 b' t - t' A t - (f - m)' P (f - m)`` at the mean

    def __post_init__(self) -> None:
        self.pattern = self.units.patterns.of_row
        design = self.units.data.design
        design = np.broadcast_to(design, (*self.mean.shape[:-2], *design.shape))
        self.regressors = np.concatenate([design, self.mean], axis=-1)

    def linear_predictor(self, k: int, inflation: float = 1.0) -> Moments:
        """The mean is ``E[t]' E[c]``, and the variance ``E[t' Cov(c) t] + E[c]' Cov(t) E[c]``."""
        block = self.posterior.blocks[k]
        site = self.units.data.site
        regressors, covariance = self._of_block(k)
        loadings = block.mean[..., self.posterior.n_terms :]
        if not block.axes.size:
            variance = _quadratic(loadings, inflation * covariance)[..., self.pattern, :]
        else:
            along = _quadratic(block.axes[self.posterior.n_terms :].T, covariance)[self.pattern]
            along += np.square(block.along_axes(regressors, site))
            if np.array_equal(self.pattern, np.arange(len(regressors))):
                # Each row has a covariance of its own, so all of the variance is one product.
                a, b = np.tril_indices(covariance.shape[-1])
                triangles = covariance[:, a, b] * np.where(a == b, inflation, 2 * inflation)
                products = loadings[:, a] * loadings[:, b]
                variance = np.hstack([triangles, along]) @ np.hstack([products, block.spread]).T
            else:
                variance = _quadratic(loadings, inflation * covariance)[self.pattern]
                variance += along @ block.spread.T
        mean = regressors @ block.mean.mT
        if block.sites is not None:
            mean += block.sites.mean.mT[..., site, :]
            variance += block.sites.variance.T[site]
        return mean, np.maximum(variance, 0, out=variance)

    def personal_residuals(self, k: int) -> float:
        return 0.0

    def log_integral(self) -> Array:
        total: Array = (self.explained + self.log_det[..., self.pattern]) / 2
        for k, block in enumerate(self.posterior.blocks):
            if block.sites is not None and self.units.cells[k].weights.any():
                values, weights, classes = self.units.weighted(k, block)
                effects = block.sites.mean.mT[..., self.units.data.site, :]
                terms = effects * (values - weights[:, classes][self.pattern] * effects / 2)
                total += np.vecdot(terms, block.precision[..., None, :])
        return total

    def score_deviations(self, rng: np.random.Generator) -> Array:
        return multiply_by_class(rng.standard_normal(self.mean.shape), self.root, self.pattern)

    def draw(self, rng: np.random.Generator) -> Latents:
        scores = self.mean + self.score_deviations(rng)
        return Latents(scores, [0.0] * len(self.posterior.blocks))

    def score_sums(self) -> ScoreSums:
        """``KL = (tr(P sum E[(f - m)(f - m)']) - n R - sum log|C P|) / 2``, for R factors."""
        q = self.posterior.n_terms
        prior = self.posterior.prior
        sizes = self.units.patterns.sizes
        design = self.units.data.design
        centred = np.hstack([design, self.mean - prior.mean(design)])
        if not sizes.all():
            centred = centred[sizes[self.pattern] > 0]
        second = centred.T @ centred
        summed = sizes @ self.covariance.reshape(len(sizes), -1)
        second[q:, q:] += summed.reshape(prior.precision.shape)
        trace = np.vdot(prior.precision, second[q:, q:])
        divergence = (trace - sizes.sum() * self.posterior.rank - sizes @ self.log_det) / 2
        return ScoreSums(float(divergence), second)

    def mean_sums(self, columns: Array, contrasts: Array) -> MeanSums:
        """``M = P - P C P``. A single row's one contrast is the row itself."""
        prior = self.posterior.prior
        sizes = self.units.patterns.sizes
        alpha = (self.mean - prior.mean(self.units.data.design)) @ prior.precision
        marginal = prior.precision - prior.precision @ self.covariance @ prior.precision
        moments = moments_by_class(columns, columns, self.pattern, len(sizes))
        each_predictor = np.ones((contrasts.shape[1], 1, 1))
        return MeanSums(
            gradient=columns.T @ alpha,
            information=np.tensordot(moments, marginal, (0, 0)),
            observed=each_predictor * (alpha.T @ alpha),
            expected=each_predictor * np.tensordot(sizes, marginal, 1),
        )

    def block_sums(self, k: int) -> BlockSums:
        units = self.units
        block = self.posterior.blocks[k]
        q = self.posterior.n_terms
        sizes = units.patterns.sizes
        values, weights, classes = units.weighted(k, block)
        regressors, covariance = self._of_block(k)
        by_pattern = moments_by_class(regressors, regressors, self.pattern, len(sizes))
        by_pattern[:, q:, q:] += sizes[:, None, None] * covariance
        second = _mixed(weights.T, by_pattern.reshape(len(sizes), -1))
        second = second.reshape(-1, *by_pattern.shape[1:])
        sites = None
        if block.sites is not None:
            n_sites = block.sites.mean.shape[-1]
            mixed = moments_by_class(weights, by_pattern[:, 0], units.patterns.site, n_sites)
            mixed = mixed.swapaxes(0, 1)
            cross = sums_by_class(values, units.data.site, n_sites).T
            sites = SiteSums(cross, mixed, mixed[..., 0], no_pairs(len(second)))
        totals = units.totals(k, block)
        return BlockSums(values.T @ regressors, second, classes, second[:, 0, 0], *totals, sites)

    def residual_sums(self, k: int) -> ResidualSums:
        block = self.posterior.blocks[k]
        site = self.units.data.site
        site_noise = block.residuals.site_noise
        weights, linear = self.units.terms(k)
        mean, variance = self.linear_predictor(k)
        squares = (np.square(linear - weights * mean) + weights**2 * variance) @ block.precision
        site_squares = np.bincount(site, squares, len(site_noise)) / site_noise**2
        site_degrees = np.bincount(site, weights.sum(axis=1), len(site_noise)) / site_noise
        no_levels = np.zeros((len(block.mean), 0))
        return ResidualSums(no_levels, no_levels[..., None], site_squares, site_degrees)

    def _of_block(self, k: int) -> tuple[Array, Array]:
        """A block's regressors by row, and the covariance of its factors by pattern."""
        columns = self.posterior.blocks[k].columns
        if len(columns) == self.posterior.size:
            return self.regressors, self.covariance
        factors = self.posterior.factors_of(k)
        covariance = self.covariance.take(factors, -2).take(factors, -1)
        return self.regressors.take(columns, -1), covariance


def _covariances(axes: Array, spread: Array) -> Array:
    """(class, pair of regressors): ``axes @ diag(spread) @ axes.T``, by the smaller product."""
    if len(spread) < len(axes):
        return ((axes * spread[:, None]) @ axes.T).reshape(len(spread), -1)
    return spread @ outer_products(axes.T)


def _mixed(weights: Array, matrices: Array) -> Array:
    """``weights @ matrices``, whose rows are symmetric matrices; if many, from one triangle."""
    if min(weights.shape) < _MANY:
        return weights @ matrices
    size = math.isqrt(matrices.shape[-1])
    a, b = np.tril_indices(size)
    position = np.empty((size, size), dtype=int)
    position[a, b] = position[b, a] = np.arange(len(a))
    triangles = weights @ matrices.take(a * size + b, axis=-1)
    return np.asarray(triangles.take(position.ravel(), axis=-1))


def _quadratic(vectors: Array, matrices: Array) -> Array:
    """(..., matrix, vector): each ``v' M v``, by way of the smaller array."""
    if matrices.shape[-3] <= matrices.shape[-1]:
        vectors = vectors[..., None, :, :]
        return np.asarray(np.vecdot(vectors @ matrices, vectors))
    return matrices.reshape(*matrices.shape[:-2], -1) @ outer_products(vectors).mT
