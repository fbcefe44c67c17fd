"""The normal equations of a block's regressions, one regression for each feature j.

With the prior ``Normal(m, inv(P))``, the posterior mean x of a feature's unknowns solves

    (P + tau_j second_j) x = P m + tau_j cross_j

The unknowns are its coefficients, and then its effects at any sites.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pmjive.backend.ops import multiply_by_class, outer_products
from pmjive.engine.sites import site_product
from pmjive.engine.sums import BlockSums, SiteSums
from pmjive.model.scale_mixtures import Bound
from pmjive.posterior.parameters import BlockPosterior, SiteEffects
from pmjive.support.types import Array


def of_block(block: BlockPosterior, sums: BlockSums) -> "Equations":
    if block.sites is None or sums.sites is None:
        return Equations(block, sums)
    return SiteEquations(block, sums, block.sites, sums.sites)


class Equations:
    """Without sites."""

    def __init__(self, block: BlockPosterior, sums: BlockSums) -> None:
        self.sums = sums
        self.size = block.mean.shape[1]
        self.tau = block.precision[:, None]
        self.cross = sums.cross
        self.prior_linear: Array | float = 0.0  # P m
        #: Each class of features' part in the mean of ``tau_j second_j``.
        self.weights = np.bincount(sums.classes, block.precision, len(sums.second)) / len(self.tau)
        #: Whether `with_covariance` can hold every feature's exact covariance.
        self.exact = len(sums.second) == 1

    def unknowns(self, block: BlockPosterior) -> Array:
        return block.mean

    def with_unknowns(self, block: BlockPosterior, unknowns: Array) -> BlockPosterior:
        return replace(block, mean=unknowns)

    def times_second(self, unknowns: Array) -> Array:
        return multiply_by_class(unknowns, self.sums.second, self.sums.classes)

    def times_prior(self, unknowns: Array, prior: Bound) -> Array:
        product = unknowns @ prior.shared
        return product if prior.own is None else product + prior.own * unknowns

    def precisions(self, prior: Bound) -> tuple[Array, Array]:
        """Of the average feature's coefficients: from their prior, and from the data."""
        average = self.weights @ self.sums.second.reshape(len(self.weights), -1)
        return prior.shared, average.reshape(self.size, self.size)

    def along(self, axes: Array) -> Array:
        """(class, axis): ``diag(axes' second axes)``."""
        second = self.sums.second
        if len(second) == 1:
            return np.asarray((second @ axes * axes).sum(axis=1))
        return np.asarray(second.reshape(len(second), -1) @ outer_products(axes.T).T)

    def with_covariance(self, block: BlockPosterior, axes: Array, spread: Array) -> BlockPosterior:
        return replace(block, axes=axes, spread=spread)

    def times_covariance(self, block: BlockPosterior, gradient: Array) -> Array:
        """Newton's step, as far as the `block` has the exact covariance."""
        return np.asarray((gradient @ block.axes * block.spread) @ block.axes.T)

    def with_effects_alone_moved(self, block: BlockPosterior) -> BlockPosterior:
        """With sites' effects that are independent of the coefficients, and fitted given them."""
        return block

    def effects_terms(self, block: BlockPosterior) -> tuple[Array | float, float]:
        """What the sites' effects add: to the misfit by their variances, and to the divergence."""
        return 0.0, 0.0


class SiteEquations(Equations):
    """The average feature's effects are regressed on its coefficients.

    The coefficients' precision is then the Schur complement, and each of their axes extends to the
    sites. The effects' own precision is diagonal unless people change sites.
    """

    def __init__(
        self, block: BlockPosterior, sums: BlockSums, effects: SiteEffects, site_sums: SiteSums
    ) -> None:
        super().__init__(block, sums)
        self.effects = effects
        self.site_sums = site_sums
        self.exact = False
        self.cross = np.hstack([sums.cross, site_sums.cross])
        self.prior_linear = np.hstack([0 * sums.cross, effects.prior_mean / effects.prior_variance])
        self.information = site_sums.weight[sums.classes]
        #: (feature, site): given the coefficients.
        self.variance = 1 / (self.tau * self.information + 1 / effects.prior_variance)
        self.diagonal = self.weights @ site_sums.weight + 1 / effects.prior_variance
        self.factor = None
        first, second, pair_weight = site_sums.pairs
        if len(first):
            shape = len(self.diagonal), len(self.diagonal)
            between = sparse.csc_array((self.weights @ pair_weight, (first, second)), shape)
            self.factor = splu(sparse.csc_array(between + sparse.diags_array(self.diagonal)))
        self.mixed = np.tensordot(self.weights, site_sums.mixed, 1)
        self.regression = self._solve(self.mixed)

    def unknowns(self, block: BlockPosterior) -> Array:
        return np.hstack([block.mean, block.need_sites().mean])

    def with_unknowns(self, block: BlockPosterior, unknowns: Array) -> BlockPosterior:
        mean, effects = self._parts(unknowns)
        return replace(block, mean=mean, sites=replace(block.need_sites(), mean=effects))

    def times_second(self, unknowns: Array) -> Array:
        mean, effects = self._parts(unknowns)
        classes = self.sums.classes
        product = super().times_second(mean)
        product += multiply_by_class(effects, self.site_sums.mixed, classes)
        return np.hstack([product, site_product(self.site_sums, classes, mean, effects)])

    def times_prior(self, unknowns: Array, prior: Bound) -> Array:
        mean, effects = self._parts(unknowns)
        return np.hstack([super().times_prior(mean, prior), effects / self.effects.prior_variance])

    def precisions(self, prior: Bound) -> tuple[Array, Array]:
        from_prior, from_data = super().precisions(prior)
        through_sites = self.regression.T @ self.regression / self.effects.prior_variance
        from_data = from_data - self.mixed.T @ self.regression - through_sites
        return from_prior + through_sites, from_data

    def along(self, axes: Array) -> Array:
        site_axes = -self.regression @ axes
        first, second, pair_weight = self.site_sums.pairs
        along = super().along(axes)
        along += 2 * (self.site_sums.mixed.mT @ site_axes * axes).sum(axis=1)
        along += self.site_sums.weight @ np.square(site_axes)
        along += pair_weight @ (site_axes[first] * site_axes[second])
        return along

    def with_covariance(self, block: BlockPosterior, axes: Array, spread: Array) -> BlockPosterior:
        effects = replace(self.effects, axes=-self.regression @ axes, variance=self.variance)
        return replace(block, axes=axes, spread=spread, sites=effects)

    def times_covariance(self, block: BlockPosterior, gradient: Array) -> Array:
        """The effects' own part is the average feature's, scaled to each feature's variances."""
        axes = np.vstack([block.axes, block.need_sites().axes])
        step: Array = (gradient @ axes * block.spread) @ axes.T
        scale = np.sqrt(self.variance * self.diagonal)
        step[:, self.size :] += scale * self._solve((scale * gradient[:, self.size :]).T).T
        return step

    def with_effects_alone_moved(self, block: BlockPosterior) -> BlockPosterior:
        """A step along each feature's scaled gradient, to the top of its line.

        It reaches the maximum unless people change sites.
        """
        effects = replace(self.effects, axes=0 * self.regression, variance=self.variance)
        precision = 1 / effects.prior_variance

        def times_precision(mean: Array, of_sites: Array) -> Array:
            product = site_product(self.site_sums, self.sums.classes, mean, of_sites)
            return self.tau * product + precision * of_sites

        gradient = self.tau * self.site_sums.cross + precision * effects.prior_mean
        gradient -= times_precision(block.mean, effects.mean)
        step = gradient * self.variance
        curvature = np.vecdot(step, times_precision(0 * block.mean, step))
        length = np.vecdot(step, gradient) / (curvature + 1e-300)
        return replace(block, sites=replace(effects, mean=effects.mean + length[:, None] * step))

    def effects_terms(self, block: BlockPosterior) -> tuple[Array, float]:
        effects = block.need_sites()
        squares = np.square(effects.mean - effects.prior_mean)
        squares += block.spread @ np.square(effects.axes).T
        ratio = effects.variance / effects.prior_variance
        divergence = (squares / effects.prior_variance + ratio - np.log(ratio) - 1).sum() / 2
        return np.vecdot(effects.variance, self.information), float(divergence)

    def _parts(self, unknowns: Array) -> tuple[Array, Array]:
        return unknowns[:, : self.size], unknowns[:, self.size :]

    def _solve(self, right: Array) -> Array:
        """By the average feature's precision between its effects."""
        if self.factor is None:
            return np.asarray(right / self.diagonal[:, None])
        return np.asarray(self.factor.solve(right))
