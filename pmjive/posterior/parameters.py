"""The posterior of the parameters, from any solver, in the solver's units.

A row's *regressors* are its design (a weight, then any covariates) and then its *factors*. Each
feature's coefficients on them are normal. A point estimate is a posterior with no covariance, and
draws are an equal mixture of those, along a leading dimension.

The factors are what a variational fit works with. Results report *components*, whose scores ``s``
give the factors as ``basis @ s``; for other solvers the two are the same.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pmjive.model.level_priors import Residuals
from pmjive.model.loading_priors import LoadingPrior, SparseLoadingPrior
from pmjive.model.noise_priors import InverseGammaNoise, NormalParameters
from pmjive.model.observation import Observation
from pmjive.model.score_priors import ScorePrior
from pmjive.support.types import Array


@dataclass(frozen=True, eq=False)
class BlockPosterior:
    """One block's part. Its features share the axes of their covariances, to save memory."""

    columns: Array  # which regressors it has, in order; all of the design's come first
    mean: Array  # (..., feature, regressor)
    axes: Array  # (regressor, axis): a feature's covariance is axes @ diag(spread) @ axes.T
    spread: Array  # (feature, axis)
    precision: Array  # (..., feature): the mean of a Gaussian block's noise precision, or else 1
    #: Of a variational fit alone: the priors, and the precision that all rows give an intercept.
    prior: LoadingPrior = None  # type: ignore[assignment]
    noise_prior: InverseGammaNoise | NormalParameters | None = None
    information: Array = None  # type: ignore[assignment]
    noise_shape: Array | None = None  # (feature): of the precision's gamma distribution
    false_sign: Array | None = None  # (feature, regressor), in a sparse fit
    #: (feature, parameter): those of a family that is not Gaussian, unconstrained.
    own: Array = None  # type: ignore[assignment]
    #: For predictions: factors on a Gaussian cell's variance from its linear predictor, from its
    #: scores besides, and from its noise; and the log of the highest rate that a count can expect.
    leverage: Any = 1.0
    inflation: float = 1.0
    widening: Any = 1.0
    ceiling: Array | None = None
    #: In a study with people or sites: the residuals' covariance, and the mean (feature, site) of
    #: the prior on the sites' effects, which are the last terms of the design.
    residuals: Residuals = None  # type: ignore[assignment]
    site_centre: Array | None = None

    @cached_property
    def variance(self) -> Array:
        """(feature, regressor)."""
        variance: Array = self.spread @ np.square(self.axes).T
        return variance

    @cached_property
    def second(self) -> Array:
        """(regressor, regressor): the coefficients' second moments, summed over the features."""
        second: Array = self.mean.T @ self.mean + (self.axes * self.spread.sum(0)) @ self.axes.T
        return second

    @property
    def noise_variance(self) -> Array:
        """A Gaussian block's posterior mean."""
        variance: Array = 1 / self.precision
        return variance if self.noise_shape is None else variance / (1 - 1 / self.noise_shape)

    def whole_noise(self, noise: Array, each: Observation, site_sizes: Sequence[int]) -> Array:
        """All the variance that the components leave, from the `noise` of a single measurement.

        With people, a feature's personal residuals add to it. Their variances are multiples of a
        Gaussian block's noise, and otherwise of the squared unit of the linear predictor.
        """
        if self.residuals is None:
            return noise
        if each.gaussian:
            return noise * self.residuals.total(site_sizes)
        whole: Array = noise + each.unit**2 * self.residuals.personal.sum(axis=1)
        return whole

    def single_noise(self, whole: Array, each: Observation, site_sizes: Sequence[int]) -> Array:
        """The inverse of `whole_noise`."""
        if each.gaussian:
            return whole / self.whole_noise(np.ones(1), each, site_sizes)
        return whole - self.whole_noise(np.zeros(1), each, site_sizes)

    def transformed(self, matrix: Array) -> "BlockPosterior":
        """Of the coefficients times `matrix`."""
        return replace(self, mean=self.mean @ matrix, axes=matrix.T @ self.axes)

    def taken(self, positions: Array, columns: Array) -> "BlockPosterior":
        """Keep the coefficients at `positions`, as those of the regressors `columns`."""
        mean, axes, prior = self.mean[:, positions], self.axes[positions], self.prior
        return replace(self, columns=columns, mean=mean, axes=axes, prior=prior.taken(positions))

    def point(self) -> "BlockPosterior":
        """The point estimate at its means."""
        known = replace(self, axes=self.axes[:, :0], spread=self.spread[:, :0], noise_shape=None)
        return replace(known, precision=1 / self.noise_variance)


@dataclass(frozen=True, eq=False)
class ParameterPosterior:
    blocks: tuple[BlockPosterior, ...]
    n_terms: int
    prior: ScorePrior  # of the factors
    basis: Array | None = None  # (factor, component); None for the identity

    @property
    def rank(self) -> int:
        return len(self.prior.precision)

    @property
    def size(self) -> int:
        return self.n_terms + self.rank

    @property
    def sparse(self) -> bool:
        return isinstance(self.blocks[0].prior, SparseLoadingPrior)

    @property
    def n_draws(self) -> int:
        """0 unless it is a mixture."""
        return len(self.blocks[0].mean) * (self.blocks[0].mean.ndim > 2)

    @property
    def change(self) -> Array:
        """`basis`, as a matrix in any case."""
        return np.eye(self.rank) if self.basis is None else self.basis

    @cached_property
    def mask(self) -> Array:
        """(block, factor): where each loads."""
        return self.by_factor([np.ones(len(block.columns)) for block in self.blocks]) > 0

    def by_factor(self, figures: Sequence[Array]) -> Array:
        """(block, factor), from a figure for each of each block's regressors; 0 elsewhere."""
        table = np.zeros((len(self.blocks), self.size))
        for row, block, figure in zip(table, self.blocks, figures, strict=True):
            row[block.columns] = figure
        return table[:, self.n_terms :]

    def with_blocks(self, blocks: Iterable[BlockPosterior]) -> "ParameterPosterior":
        return replace(self, blocks=tuple(blocks))

    def transformed(self, change: Array) -> "ParameterPosterior":
        """Of the coefficients times `change`, which must give no block a new regressor."""
        return self.with_blocks(x.transformed(change[x.columns][:, x.columns]) for x in self.blocks)

    def rescaled(self, sizes: Array) -> "ParameterPosterior":
        """With each factor's loadings, and their prior, multiplied by its size."""
        sizes, blocks = np.r_[np.ones(self.n_terms), sizes], []
        for x in self.transformed(np.diag(sizes)).blocks:
            variance = x.prior.variance * sizes[x.columns] ** 2
            blocks.append(replace(x, prior=replace(x.prior, variance=variance)))
        return self.with_blocks(blocks)

    def restructured(self, sources: Array, mask: Array) -> "ParameterPosterior":
        """New independent factors, each a copy of one of the `sources` in the blocks of `mask`."""
        blocks, q = [], self.n_terms
        for block, loads in zip(self.blocks, mask, strict=True):
            wanted, columns = (np.r_[:q, q + x] for x in (sources[loads], np.flatnonzero(loads)))
            blocks.append(block.taken(block.columns.searchsorted(wanted), columns))
        return ParameterPosterior(tuple(blocks), q, self.prior.restructured(sources))

    def masked(self, mask: Array) -> "ParameterPosterior":
        """Take factors off blocks, and drop those that are left with none."""
        kept = np.flatnonzero(mask.any(axis=0))
        return self.restructured(kept, mask[:, kept])

    def of_components(self) -> "ParameterPosterior":
        """The same distribution with the components for factors, and every one in every block."""
        change, every = np.eye(self.size), np.arange(self.size)
        change[self.n_terms :, self.n_terms :] = self.change
        blocks = [replace(x.transformed(change[x.columns]), columns=every) for x in self.blocks]
        return ParameterPosterior(tuple(blocks), self.n_terms, self.prior.of(self.change))

    def means(self) -> "ParameterPosterior":
        """The point estimate at the posterior means; a mixture stays as it is."""
        uncertain = any(x.axes.size for x in self.blocks)
        return self.with_blocks(x.point() for x in self.blocks) if uncertain else self

    def draws(self, chosen: Any) -> "ParameterPosterior":
        """Some of a mixture's draws, or one."""
        return self.with_blocks(
            replace(x, mean=x.mean[chosen], precision=x.precision[chosen], own=x.own[chosen])
            for x in self.blocks
        )

    def drawn(self, rng: np.random.Generator) -> "ParameterPosterior":
        """A draw of the coefficients from a posterior that is no mixture, as a point estimate."""

        def one(block: BlockPosterior) -> BlockPosterior:
            moves = np.sqrt(block.spread) * rng.standard_normal(block.spread.shape)
            return replace(block, mean=block.mean + moves @ block.axes.T)

        return self.with_blocks(map(one, self.blocks)).means()
