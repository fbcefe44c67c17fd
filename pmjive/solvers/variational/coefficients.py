"""The update of a block's coefficients and sites' effects, given the factors and the noise.

It is a Bayesian linear regression for each feature j. With the prior's precision P,

    Cov(c_j) = inv(P + tau_j second_j)          E[c_j] = Cov(c_j) tau_j cross_j
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pmjive.backend.ops import multiply_by_class, outer_products, whiten
from pmjive.engine.sites import site_product
from pmjive.engine.sums import BlockSums, SiteSums
from pmjive.model.loading_priors import SparseLoadingPrior, learn_point_normal, point_normal
from pmjive.model.scale_mixtures import Bound
from pmjive.posterior.parameters import BlockPosterior, SiteEffects
from pmjive.support.types import Array

# Preconditioned steps of the means in each update, where they have no closed form.
_STEPS = 2
# Steps of the EM for a point-normal prior, in each update.
_PRIOR_STEPS = 3

#: Maps the gradients in the coefficients and in the sites' effects to steps in both.
Preconditioner = Callable[[Array, Array], tuple[Array, Array]]


class Update(NamedTuple):
    block: BlockPosterior
    misfit: Array  # (feature): E[c' second c - 2 c' cross], with the sites' effects in c
    divergence: float  # from the prior


def updated(block: BlockPosterior, sums: BlockSums, n_terms: int) -> Update:
    if isinstance(block.prior, SparseLoadingPrior):
        block, divergence = _sparse(block, block.prior, sums, n_terms)
        along = sums.second.diagonal(0, 1, 2)[sums.classes]
    else:
        block, along, divergence = _dense(block, sums)
    effects = _effects(block)
    product, on_sites = _times_second(sums, block.mean, effects)
    misfit = np.vecdot(block.mean, product - 2 * sums.cross) + np.vecdot(block.spread, along)
    if block.sites is not None and sums.sites is not None:
        misfit += np.vecdot(effects, on_sites - 2 * sums.sites.cross)
        misfit += np.vecdot(block.sites.variance, sums.sites.weight[sums.classes])
        divergence += _site_divergence(block.sites, block.spread)
    return Update(block, misfit, divergence)


def _dense(block: BlockPosterior, sums: BlockSums) -> tuple[BlockPosterior, Array, float]:
    """Also returns ``diag(axes' second axes)`` by feature, and the divergence from the prior.

    All features share the axes along which the prior and their average `second` are diagonal. That
    is exact for one class. Loadings with scales of their own stay independent. The sites' effects
    are first regressed on the coefficients, so the axes are those of the Schur complement.
    """
    n_features, size = block.mean.shape
    tau = block.precision[:, None]
    prior = block.prior.bound(block)
    class_weights = np.bincount(sums.classes, block.precision, len(sums.second)) / n_features
    average = (class_weights @ sums.second.reshape(len(class_weights), -1)).reshape(size, size)
    prior_precision = prior.shared
    regression = np.zeros((0, size))
    site_precision = None
    if block.sites is not None and sums.sites is not None:
        site_precision = _SitePrecision(sums.sites, class_weights, block.sites.prior_variance)
        mixed = np.tensordot(class_weights, sums.sites.mixed, 1)
        regression = site_precision.solve(mixed)
        from_sites = regression.T @ regression / block.sites.prior_variance
        prior_precision = prior_precision + from_sites
        average = average - mixed.T @ regression - from_sites

    if prior.own is None:
        root = whiten(prior_precision).T
        axes = root @ np.linalg.eigh(root.T @ average @ root)[1]
        log_volume = np.log(root.diagonal()).sum()
        prior_along: Array | float = 1.0
    else:
        axes = np.eye(size)
        log_volume = 0.0
        prior_along = prior_precision.diagonal() + prior.own
    site_axes = -regression @ axes
    along = _along(sums, axes, site_axes)[sums.classes]
    spread = 1 / (prior_along + tau * along)

    if len(sums.second) == 1 and site_precision is None and prior.own is None:
        mean = ((tau * sums.cross @ axes) * spread) @ axes.T
        block = replace(block, mean=mean, axes=axes, spread=spread)
    else:
        block = _with_site_covariance(replace(block, axes=axes, spread=spread), sums, site_axes)

        def precondition(gradient: Array, on_sites: Array) -> tuple[Array, Array]:
            moves = (gradient @ axes + on_sites @ site_axes) * spread
            site_step = moves @ site_axes.T
            if site_precision is not None and block.sites is not None:
                site_step += site_precision.step(on_sites, block.sites.variance)
            return moves @ axes.T, site_step

        block = _climbed(block, sums, prior, precondition)
    entropy = np.log(2 * np.pi * np.e * spread).sum() / 2 + n_features * log_volume
    return block, along, float(-entropy - block.prior.bound(block).log_density)


def _sparse(
    block: BlockPosterior, prior: SparseLoadingPrior, sums: BlockSums, n_terms: int
) -> tuple[BlockPosterior, float]:
    """One regressor at a time, each with its prior (Wang and Stephens, 2021); then the sites."""
    tau = block.precision
    mean = block.mean.copy()
    size = mean.shape[1]
    cross = sums.cross - _times_second(sums, 0 * mean, _effects(block))[0]
    diagonal = sums.second.diagonal(0, 1, 2)[sums.classes]
    variance = prior.variance.copy()
    slab = prior.slab.copy()
    spread = np.empty(mean.shape)
    false_sign = np.empty(mean.shape)
    divergence = 0.0
    for c in range(size):
        others = np.vecdot(sums.second[sums.classes, c], mean) - diagonal[:, c] * mean[:, c]
        likelihood = tau * (cross[:, c] - others), tau * diagonal[:, c]
        if c >= n_terms:
            slab[c], variance[c] = learn_point_normal(
                *likelihood, slab[c], variance[c], _PRIOR_STEPS
            )
        posterior = point_normal(*likelihood, slab[c], variance[c])
        mean[:, c] = posterior.mean
        spread[:, c] = posterior.variance
        false_sign[:, c] = posterior.false_sign
        divergence += posterior.divergence
    block = replace(
        block,
        mean=mean,
        axes=np.eye(size),
        spread=spread,
        prior=SparseLoadingPrior(variance, slab),
        false_sign=false_sign,
    )
    if block.sites is None:
        return block, divergence
    block = _with_site_covariance(block, sums, np.zeros((len(block.sites.axes), size)))

    def sites_alone(gradient: Array, on_sites: Array) -> tuple[Array, Array]:
        assert block.sites is not None
        return 0 * gradient, on_sites * block.sites.variance

    return _climbed(block, sums, Bound(0.0, np.zeros((size, size))), sites_alone), divergence


def _climbed(
    block: BlockPosterior, sums: BlockSums, prior: Bound, precondition: Preconditioner
) -> BlockPosterior:
    """With the means moved by preconditioned gradient steps, each to the top of its line."""
    tau = block.precision[:, None]
    mean = block.mean
    effects = _effects(block)
    site_precision = 0.0 if block.sites is None else 1 / block.sites.prior_variance

    def times_precision(coefficients: Array, of_sites: Array) -> tuple[Array, Array]:
        product, on_sites = _times_second(sums, coefficients, of_sites)
        product = tau * product + coefficients @ prior.shared
        if prior.own is not None:
            product += prior.own * coefficients
        return product, tau * on_sites + site_precision * of_sites

    product, on_sites = times_precision(mean, effects)
    gradient = tau * sums.cross - product
    site_gradient = -on_sites
    if block.sites is not None and sums.sites is not None:
        site_gradient += tau * sums.sites.cross + site_precision * block.sites.prior_mean
    for _ in range(_STEPS):
        step, site_step = precondition(gradient, site_gradient)
        product, on_sites = times_precision(step, site_step)
        slope = np.vecdot(step, gradient) + np.vecdot(site_step, site_gradient)
        curvature = np.vecdot(step, product) + np.vecdot(site_step, on_sites)
        length = (slope / (curvature + 1e-300))[:, None]
        mean = mean + length * step
        effects = effects + length * site_step
        gradient = gradient - length * product
        site_gradient = site_gradient - length * on_sites
    sites = None if block.sites is None else replace(block.sites, mean=effects)
    return replace(block, mean=mean, sites=sites)


class _SitePrecision:
    """The average feature's, between the sites' effects. It is diagonal unless people travel."""

    def __init__(self, sums: SiteSums, class_weights: Array, prior_variance: float) -> None:
        self.diagonal = class_weights @ sums.weight + 1 / prior_variance
        self.factor = None
        first, second, weight = sums.pairs
        if len(first):
            shape = len(self.diagonal), len(self.diagonal)
            between = sparse.csc_array((class_weights @ weight, (first, second)), shape)
            self.factor = splu(sparse.csc_array(between + sparse.diags_array(self.diagonal)))

    def solve(self, right: Array) -> Array:
        if self.factor is None:
            return np.asarray(right / self.diagonal[:, None])
        return np.asarray(self.factor.solve(right))

    def step(self, gradient: Array, variance: Array) -> Array:
        """(feature, site): Newton's, with this matrix scaled to each feature's own `variance`."""
        scale = np.sqrt(variance * self.diagonal)
        return np.asarray(scale * self.solve((scale * gradient).T).T)


def _effects(block: BlockPosterior) -> Array:
    return block.mean[:, :0] if block.sites is None else block.sites.mean


def _times_second(sums: BlockSums, coefficients: Array, effects: Array) -> tuple[Array, Array]:
    """Each feature's `second` times its coefficients and its sites' effects, in the same parts."""
    product = multiply_by_class(coefficients, sums.second, sums.classes)
    if sums.sites is None:
        return product, effects
    product += multiply_by_class(effects, sums.sites.mixed, sums.classes)
    return product, site_product(sums.sites, sums.classes, coefficients, effects)


def _along(sums: BlockSums, axes: Array, site_axes: Array) -> Array:
    """(class, axis): ``diag(axes' second axes)``, where the axes extend to the sites."""
    if len(sums.second) == 1:
        along = (sums.second @ axes * axes).sum(axis=1)
    else:
        along = sums.second.reshape(len(sums.second), -1) @ outer_products(axes.T).T
    if sums.sites is not None:
        first, second, pair_weight = sums.sites.pairs
        along += 2 * (sums.sites.mixed.mT @ site_axes * axes).sum(axis=1)
        along += sums.sites.weight @ np.square(site_axes)
        along += pair_weight @ (site_axes[first] * site_axes[second])
    return np.asarray(np.maximum(along, 0))


def _with_site_covariance(block: BlockPosterior, sums: BlockSums, axes: Array) -> BlockPosterior:
    if block.sites is None or sums.sites is None:
        return block
    information = block.precision[:, None] * sums.sites.weight[sums.classes]
    variance = 1 / (information + 1 / block.sites.prior_variance)
    return replace(block, sites=replace(block.sites, axes=axes, variance=variance))


def _site_divergence(sites: SiteEffects, spread: Array) -> float:
    """Of the sites' effects given the coefficients, from their prior."""
    squares = np.square(sites.mean - sites.prior_mean) + spread @ np.square(sites.axes).T
    ratio = sites.variance / sites.prior_variance
    return float((squares / sites.prior_variance + ratio - np.log(ratio) - 1).sum()) / 2
