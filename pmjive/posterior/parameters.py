"""The posterior of the parameters, from any solver, in the solver's units.

A row's *regressors* are the columns of its design and then its *factors*. Each feature's
coefficients on them, and its sites' effects, are jointly normal. A point estimate is a posterior
with no covariance, and draws are an equal mixture of those, along a leading dimension.

The factors are what the solver worked with. Results report *components*, whose scores ``s`` give
the factors as ``basis @ s``.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pmjive.model.direct_effects import DirectPrior
from pmjive.model.level_priors import Residuals
from pmjive.model.loading_priors import LoadingPrior, SparseLoadingPrior
from pmjive.model.noise_priors import NoisePrior, NormalParameters
from pmjive.model.score_priors import ScorePrior
from pmjive.support.types import Array


@dataclass(frozen=True, eq=False)
class SiteEffects:
    """One block's. They vary with its coefficients along the same axes, and by themselves.

    So the covariance with the intercept, which sites can stand in for, is kept at a linear cost.
    """

    mean: Array  # (..., feature, site)
    axes: Array  # (site, axis)
    variance: Array  # (feature, site): given the coefficients
    prior_mean: Array  # (feature, site)
    prior_variance: float

    @classmethod
    def at(cls, mean: Array, prior_mean: Array, prior_variance: float) -> "SiteEffects":
        """A point estimate, or draws."""
        n_sites = mean.shape[-1]
        return cls(mean, np.zeros((n_sites, 0)), 0 * prior_mean, prior_mean, prior_variance)


@dataclass(frozen=True, eq=False)
class DirectEffects:
    """What a variational fit has learnt of one block's coefficients on the predictors.

    Each is a small part, whose normal prior is the block's own, plus a *large* part that is
    mostly zero. The arrays are (feature, term) unless they say otherwise.
    """

    columns: Array  # (term): their positions in the design
    slab: Array  # (term): as in `DirectPrior`
    wide: Array  # (term)
    large: Array  # the posterior mean of the large part
    large_variance: Array
    divergence: float  # of the large parts from their prior
    error: Array  # the variance of a total effect's least-squares estimate, given the scores
    weight: Array  # the precision with which that estimate tells of the effects on the scores
    #: What a total effect's variance has beyond the sampling error of the effects on the scores.
    added_variance: Array


class Widening(NamedTuple):
    """Factors on the parts of a Gaussian prediction's variance; docs/method.md has the reasons."""

    linear_predictor: Any = 1.0
    scores: float = 1.0  # besides that
    noise: Any = 1.0


@dataclass(frozen=True, eq=False)
class BlockPosterior:
    """One block's part. Its features share the axes of their covariances, to save memory."""

    columns: Array  # which regressors it has, in order; all of the design's come first
    mean: Array  # (..., feature, regressor)
    axes: Array  # (regressor, axis): a feature's covariance is axes @ diag(spread) @ axes.T
    spread: Array  # (feature, axis)
    precision: Array  # (..., feature): the mean of a Gaussian block's noise precision, or else 1
    own: Array  # (..., feature, parameter): another family's, unconstrained
    residuals: Residuals
    prior: LoadingPrior
    information: Array  # (feature): the precision that all rows give a loading
    sites: SiteEffects | None = None
    direct: DirectEffects | None = None
    #: Of a variational fit: the prior of the noise or of `own`, and the shape (feature) of the
    #: precision's gamma distribution; and if it is sparse, the rates (feature, regressor).
    noise_prior: NoisePrior | NormalParameters | None = None
    noise_shape: Array | None = None
    false_sign: Array | None = None
    widening: Widening = field(default_factory=Widening)
    ceiling: Array | None = None  # (feature): the log of the highest rate that a count can expect
    #: For reporting, on the preprocessed scale: the mean at the average row, if that is not the
    #: intercept; and the variance of another family's own randomness.
    level: Array | None = None
    latent_noise: Array | None = None

    @classmethod
    def at(cls, columns: Array, mean: Array, precision: Array) -> "BlockPosterior":
        """A point estimate, or draws, of a block with no further parameters."""
        n_features = mean.shape[-2]
        return cls(
            columns=columns,
            mean=mean,
            axes=np.zeros((len(columns), 0)),
            spread=np.zeros((n_features, 0)),
            precision=precision,
            own=np.zeros((*precision.shape, 0)),
            residuals=Residuals.start(n_features),
            prior=LoadingPrior(np.full(len(columns), np.inf)),
            information=np.zeros(n_features),
        )

    @cached_property
    def variance(self) -> Array:
        """(feature, regressor)."""
        return self.spread @ np.square(self.axes).T

    @cached_property
    def second(self) -> Array:
        """(regressor, regressor): the coefficients' second moments, summed over the features."""
        covariance = (self.axes * self.spread.sum(axis=0)) @ self.axes.T
        return np.asarray(self.mean.T @ self.mean + covariance)

    @property
    def noise_variance(self) -> Array:
        """A Gaussian block's posterior mean."""
        if self.noise_shape is None:
            return 1 / self.precision
        return 1 / self.precision / (1 - 1 / self.noise_shape)

    @property
    def direct_prior(self) -> DirectPrior:
        assert self.direct is not None
        narrow = self.prior.variance[self.direct.columns]
        return DirectPrior(self.direct.slab, narrow, self.direct.wide)

    @cached_property
    def centre(self) -> Array:
        """(feature, regressor): about which the coefficients have their `prior`."""
        centre = np.zeros(self.mean.shape)
        if self.direct is not None:
            centre[:, self.direct.columns] = self.direct.large
        return centre

    def centred(self) -> "BlockPosterior":
        """Of the coefficients less their `centre`."""
        if self.direct is None:
            return self
        return replace(self, mean=self.mean - self.centre, direct=None)

    def need_sites(self) -> SiteEffects:
        assert self.sites is not None
        return self.sites

    def averaged(self) -> "BlockPosterior":
        """With a mixture's mean for its coefficients and its family's parameters."""
        if self.mean.ndim == 2:
            return self
        return replace(self.draws(0), mean=self.mean.mean(axis=0), own=self.own.mean(axis=0))

    def on_terms(self, n_columns: int) -> Array:
        """(feature, term): the mean coefficients of the design's columns, and then of its sites."""
        on_columns = self.mean[:, :n_columns]
        return on_columns if self.sites is None else np.hstack([on_columns, self.sites.mean])

    def fixed_part(self, design: Array, site: Array) -> Array:
        """(..., row, feature): the mean of what the design and the sites add to the predictor."""
        part: Array = design @ self.mean[..., : design.shape[1]].mT
        return part if self.sites is None else part + self.sites.mean.mT[..., site, :]

    def along_axes(self, regressors: Array, site: Array) -> Array:
        """(..., axis): the weights of the axes in the predictors of rows with these regressors.

        The `regressors` may be the design alone.
        """
        weights: Array = regressors @ self.axes[: regressors.shape[-1]]
        return weights if self.sites is None else weights + self.sites.axes[site]

    def transformed(self, matrix: Array) -> "BlockPosterior":
        """Of the coefficients times `matrix`."""
        return replace(self, mean=self.mean @ matrix, axes=matrix.T @ self.axes)

    def taken(self, positions: Array, columns: Array) -> "BlockPosterior":
        """Keep the coefficients at `positions`, as those of the regressors `columns`."""
        return replace(
            self,
            columns=columns,
            mean=self.mean[:, positions],
            axes=self.axes[positions],
            prior=self.prior.taken(positions),
        )

    def extended(self, columns: Array, mean: Array, variance: Array) -> "BlockPosterior":
        """With loadings on further factors, independent of all else. The prior is the caller's."""
        n_regressors, n_axes = self.axes.shape
        axes = np.zeros((n_regressors + len(columns), n_axes + len(columns)))
        axes[:n_regressors, :n_axes] = self.axes
        axes[n_regressors:, n_axes:] = np.eye(len(columns))
        sites = self.sites
        if sites is not None:
            sites = replace(sites, axes=np.pad(sites.axes, [(0, 0), (0, len(columns))]))
        return replace(
            self,
            columns=np.concatenate([self.columns, columns]),
            mean=np.hstack([self.mean, mean]),
            axes=axes,
            spread=np.hstack([self.spread, variance]),
            sites=sites,
        )

    def point(self) -> "BlockPosterior":
        """The point estimate at its means."""
        sites = self.sites
        if sites is not None:
            sites = SiteEffects.at(sites.mean, sites.prior_mean, sites.prior_variance)
        return replace(
            self,
            axes=self.axes[:, :0],
            spread=self.spread[:, :0],
            precision=1 / self.noise_variance,
            noise_shape=None,
            sites=sites,
        )

    def draws(self, chosen: Any) -> "BlockPosterior":
        sites = self.sites
        if sites is not None:
            sites = replace(sites, mean=sites.mean[chosen])
        return replace(
            self,
            mean=self.mean[chosen],
            precision=self.precision[chosen],
            own=self.own[chosen],
            sites=sites,
        )

    def drawn(self, rng: np.random.Generator) -> "BlockPosterior":
        """A draw of the coefficients and of the sites' effects, as a point estimate."""
        moves = np.sqrt(self.spread) * rng.standard_normal(self.spread.shape)
        sites = self.sites
        if sites is not None:
            own_moves = np.sqrt(sites.variance) * rng.standard_normal(sites.variance.shape)
            sites = replace(sites, mean=sites.mean + moves @ sites.axes.T + own_moves)
        return replace(self, mean=self.mean + moves @ self.axes.T, sites=sites).point()


@dataclass(frozen=True, eq=False)
class ParameterPosterior:
    blocks: tuple[BlockPosterior, ...]
    n_terms: int  # the columns of the design
    prior: ScorePrior  # of the factors
    basis: Array | None = None  # (..., factor, component); None for the identity

    @property
    def rank(self) -> int:
        return len(self.prior.precision)

    @property
    def size(self) -> int:
        """The number of regressors."""
        return self.n_terms + self.rank

    @property
    def sparse(self) -> bool:
        return isinstance(self.blocks[0].prior, SparseLoadingPrior)

    @property
    def variational(self) -> bool:
        return self.blocks[0].noise_prior is not None

    @property
    def n_draws(self) -> int:
        """0 unless it is a mixture."""
        mean = self.blocks[0].mean
        return len(mean) if mean.ndim > 2 else 0

    @property
    def change(self) -> Array:
        """`basis`, as a matrix in any case."""
        return np.eye(self.rank) if self.basis is None else self.basis

    @cached_property
    def mask(self) -> Array:
        """(block, factor): where each loads."""
        return self.by_factor([1.0] * len(self.blocks)) > 0

    def factors_of(self, k: int) -> Array:
        """Those that load on a block."""
        return self.blocks[k].columns[self.n_terms :] - self.n_terms

    def by_factor(self, figures: Sequence[Any]) -> Array:
        """(block, factor), from a figure for each of each block's regressors; 0 elsewhere."""
        table = np.zeros((len(self.blocks), self.size))
        for row, block, figure in zip(table, self.blocks, figures, strict=True):
            row[block.columns] = figure
        return table[:, self.n_terms :]

    def factor_loadings(self) -> Array:
        """(..., feature, factor): their means, for all blocks."""
        tables = []
        for k, block in enumerate(self.blocks):
            tables.append(np.zeros((*block.mean.shape[:-1], self.rank)))
            tables[-1][..., self.factors_of(k)] = block.mean[..., self.n_terms :]
        return np.concatenate(tables, axis=-2)

    def component_loadings(self) -> Array:
        """(..., feature, component). Many draws take much memory, so each block's go in place."""
        if self.basis is None:
            return self.factor_loadings()
        ends = np.cumsum([block.mean.shape[-2] for block in self.blocks])
        table = np.empty((*self.blocks[0].mean.shape[:-2], ends[-1], self.rank))
        for k, part in enumerate(np.split(table, ends[:-1], axis=-2)):
            change = self.basis[..., self.factors_of(k), :]
            np.matmul(self.blocks[k].mean[..., self.n_terms :], change, out=part)
        return table

    def with_blocks(self, blocks: Iterable[BlockPosterior]) -> "ParameterPosterior":
        return ParameterPosterior(tuple(blocks), self.n_terms, self.prior, self.basis)

    def transformed(self, change: Array) -> "ParameterPosterior":
        """Of the coefficients times `change`, which must give no block a new regressor."""
        return self.with_blocks(
            block.transformed(change.take(block.columns, 0).take(block.columns, 1))
            for block in self.blocks
        )

    def rescaled(self, sizes: Array) -> "ParameterPosterior":
        """With each factor's loadings, and any prior that is learnt for them, times its size."""
        sizes = np.concatenate([np.ones(self.n_terms), sizes])
        return self.with_blocks(
            replace(block, prior=block.prior.rescaled(sizes[block.columns]))
            for block in self.transformed(np.diag(sizes)).blocks
        )

    def restructured(self, sources: Array, mask: Array) -> "ParameterPosterior":
        """New independent factors, each a copy of one of the `sources` in the blocks of `mask`."""
        terms = np.arange(self.n_terms)
        blocks = []
        for block, loads in zip(self.blocks, mask, strict=True):
            old_columns = np.concatenate([terms, self.n_terms + sources[loads]])
            new_columns = np.concatenate([terms, self.n_terms + np.flatnonzero(loads)])
            blocks.append(block.taken(block.columns.searchsorted(old_columns), new_columns))
        return ParameterPosterior(tuple(blocks), self.n_terms, self.prior.restructured(sources))

    def masked(self, mask: Array) -> "ParameterPosterior":
        """Take factors off blocks, and drop those that are left with none."""
        kept = np.flatnonzero(mask.any(axis=0))
        return self.restructured(kept, mask[:, kept])

    def of_components(self) -> "ParameterPosterior":
        """The same distribution with the components for factors, and every one in every block.

        It is for one posterior or one draw, and leaves the blocks' priors as they were.
        """
        change = np.eye(self.size)
        change[self.n_terms :, self.n_terms :] = self.change
        blocks = tuple(
            replace(block.transformed(change[block.columns]), columns=np.arange(self.size))
            for block in self.blocks
        )
        return ParameterPosterior(blocks, self.n_terms, self.prior.of(self.change))

    def means(self) -> "ParameterPosterior":
        """The point estimate at the posterior means; a point or a mixture stays as it is."""
        if not any(block.axes.size for block in self.blocks):
            return self
        return self.with_blocks(block.point() for block in self.blocks)

    def draws(self, chosen: Any) -> "ParameterPosterior":
        """Some of a mixture's draws, or one."""
        blocks = tuple(block.draws(chosen) for block in self.blocks)
        basis = None if self.basis is None else self.basis[chosen]
        prior = self.prior
        if prior.slopes is not None:
            prior = replace(prior, slopes=prior.slopes[chosen])
        return ParameterPosterior(blocks, self.n_terms, prior, basis)

    def drawn(self, rng: np.random.Generator) -> "ParameterPosterior":
        """A draw of the coefficients from a posterior that is no mixture, as a point estimate."""
        return self.with_blocks(block.drawn(rng) for block in self.blocks)
