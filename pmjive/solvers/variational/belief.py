"""The variational distribution of the parameters, in the solver's units.

A row's *regressors* are its design (the weight and any covariates) and then its factors. Each
feature's coefficients on them are Gaussian with a full covariance. The features of a block share
that covariance's axes, which is exact for complete Gaussian data and costs no matrix for each
feature otherwise. The factors' distribution follows from these, and so is never stored.

The factors are the model's scores, or if there is a `mixing` matrix ``M``, ``factors = M scores``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pmjive.support.types import Array


@dataclass(frozen=True, eq=False)
class Block:
    columns: Array  # (R): which regressors load on the block, in order; the weight always does
    mean: Array  # (feature, R)
    axes: Array  # (R, axis): a feature's covariance is axes @ diag(spread) @ axes.T
    spread: Array  # (feature, axis)
    prior: Array  # (R): the coefficients' prior variance; in a sparse fit, the slab's
    precision: Array  # (feature): the mean of a Gaussian block's noise precision, or else 1
    #: (feature, number). Gaussian: the gamma shape of that precision, then its prior's shape and
    #: rate. Another family: its unconstrained parameters, then their prior's means and variances.
    extra: Array
    information: Array  # (feature): the precision that all subjects give to its intercept
    slab: Array | None = None  # (R): the prior probability that a coefficient is not zero
    false_sign: Array | None = None  # (feature, R), in a sparse fit

    @cached_property
    def variance(self) -> Array:
        """(feature, R)."""
        variance: Array = self.spread @ np.square(self.axes).T
        return variance

    @cached_property
    def second(self) -> Array:
        """(R, R): the coefficients' second moments, summed over the features."""
        second: Array = (
            self.mean.T @ self.mean + (self.axes * self.spread.sum(axis=0)) @ self.axes.T
        )
        return second

    def turned(self, matrix: Array) -> "Block":
        return replace(self, mean=self.mean @ matrix, axes=matrix.T @ self.axes)

    def taken(self, positions: Array, columns: Array) -> "Block":
        """Keep the coefficients at `positions`, as those of the regressors `columns`."""
        return replace(
            self,
            columns=columns,
            mean=self.mean[:, positions],
            axes=self.axes[positions],
            prior=self.prior[positions],
            slab=None if self.slab is None else self.slab[positions],
            false_sign=None if self.false_sign is None else self.false_sign[:, positions],
        )


@dataclass(frozen=True, eq=False)
class Belief:
    blocks: tuple[Block, ...]
    n_terms: int
    rank: int
    mixing: Array | None = None

    @property
    def size(self) -> int:
        return self.n_terms + self.rank

    @property
    def sparse(self) -> bool:
        return self.blocks[0].slab is not None

    @cached_property
    def mask(self) -> Array:
        """(block, factor): where each loads."""
        return self.by_factor([np.ones(len(block.columns)) for block in self.blocks]) > 0

    @property
    def prior_precision(self) -> Array:
        if self.mixing is None:
            return np.eye(self.rank)
        return np.linalg.inv(self.mixing @ self.mixing.T)

    def by_factor(self, figures: Sequence[Array]) -> Array:
        """(block, factor), from a figure for each of each block's regressors; 0 elsewhere."""
        table = np.zeros((len(self.blocks), self.size))
        for row, block, figure in zip(table, self.blocks, figures, strict=True):
            row[block.columns] = figure
        return table[:, self.n_terms :]

    def with_blocks(self, blocks: Sequence[Block]) -> "Belief":
        return replace(self, blocks=tuple(blocks))

    def restructured(self, sources: Array, mask: Array) -> "Belief":
        """New factors, each a copy of one of the `sources` in the blocks that `mask` gives it."""
        blocks, q = [], self.n_terms
        for block, loads in zip(self.blocks, mask, strict=True):
            terms = block.columns[block.columns < q]
            wanted = np.concatenate([terms, q + sources[loads]])
            columns = np.concatenate([terms, q + np.flatnonzero(loads)])
            blocks.append(block.taken(block.columns.searchsorted(wanted), columns))
        return Belief(tuple(blocks), q, len(sources))

    def masked(self, mask: Array) -> "Belief":
        """Switch links off, and drop the factors that are left with none."""
        kept = np.flatnonzero(mask.any(axis=0))
        return self.restructured(kept, mask[:, kept])

    def coefficients(self, k: int) -> tuple[Array, Array]:
        """A block's mean and axes with a place for every regressor, in terms of the scores."""
        block, change = self.blocks[k], np.eye(self.size)
        if self.mixing is not None:
            change[self.n_terms :, self.n_terms :] = self.mixing
        return block.mean @ change[block.columns], change[block.columns].T @ block.axes

    def of_scores(self) -> "Belief":
        """The same distribution with the mixing folded into the coefficients."""
        if self.mixing is None:
            return self
        every, blocks = np.arange(self.size), []
        for k, block in enumerate(self.blocks):
            mean, axes = self.coefficients(k)
            blocks.append(replace(block, columns=every, mean=mean, axes=axes))
        return Belief(tuple(blocks), self.n_terms, self.rank)
