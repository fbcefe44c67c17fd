"""The update of a block's coefficients and sites' effects, given the factors and the noise.

It is a Bayesian linear regression for each feature j. With the prior's precision P,

    Cov(c_j) = inv(P + tau_j second_j)          E[c_j] = Cov(c_j) tau_j cross_j
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmjive.backend.ops import multiply_by_class, whiten
from pmjive.engine.sums import BlockSums
from pmjive.model.loading_priors import SparseLoadingPrior, learn_point_normal, point_normal
from pmjive.model.scale_mixtures import Bound
from pmjive.posterior.parameters import BlockPosterior
from pmjive.solvers.variational.equations import Equations, of_block
from pmjive.support.types import Array

# Preconditioned steps of the means in each update, where they have no closed form.
_STEPS = 2
# Steps of the EM for a point-normal prior, in each update.
_PRIOR_STEPS = 3


class Update(NamedTuple):
    block: BlockPosterior
    misfit: Array  # (feature): E[c' second c - 2 c' cross], with the sites' effects in c
    divergence: float  # from the prior


def updated(block: BlockPosterior, sums: BlockSums, n_terms: int) -> Update:
    """The large parts of any direct effects stay as they are, and are taken from the data first."""
    direct = block.direct
    if direct is None:
        return _about_zero(block, sums, n_terms)
    centre = block.centre
    fitted = multiply_by_class(centre, sums.second, sums.classes)
    sites = sums.sites
    if sites is not None:
        at_sites = multiply_by_class(centre, sites.mixed.mT, sums.classes)
        sites = sites._replace(cross=sites.cross - at_sites)
    left = sums._replace(cross=sums.cross - fitted, sites=sites)
    rest, misfit, divergence = _about_zero(block.centred(), left, n_terms)
    diagonal = sums.second.diagonal(0, 1, 2)[sums.classes][:, direct.columns]
    misfit += np.vecdot(centre, fitted - 2 * sums.cross)
    misfit += np.vecdot(direct.large_variance, diagonal)
    block = replace(rest, mean=rest.mean + centre, direct=direct)
    return Update(block, misfit, divergence + direct.divergence)


def _about_zero(block: BlockPosterior, sums: BlockSums, n_terms: int) -> Update:
    equations = of_block(block, sums)
    if isinstance(block.prior, SparseLoadingPrior):
        block, divergence = _sparse(block, block.prior, equations, n_terms)
        along = sums.second.diagonal(0, 1, 2)[sums.classes]
    else:
        block, along, divergence = _dense(block, equations)
    unknowns = equations.unknowns(block)
    misfit = np.vecdot(unknowns, equations.times_second(unknowns) - 2 * equations.cross)
    misfit += np.vecdot(block.spread, along)
    effects_misfit, effects_divergence = equations.effects_terms(block)
    return Update(block, misfit + effects_misfit, divergence + effects_divergence)


def _dense(block: BlockPosterior, equations: Equations) -> tuple[BlockPosterior, Array, float]:
    """Also returns ``diag(axes' second axes)`` by feature, and the divergence from the prior.

    All features share the axes along which the prior and their average `second` are diagonal. That
    is exact for one class. Loadings with scales of their own stay independent.
    """
    n_features, size = block.mean.shape
    prior = block.prior.bound(block)
    from_prior, from_data = equations.precisions(prior)
    if prior.own is None:
        root = whiten(from_prior).T
        axes = root @ np.linalg.eigh(root.T @ from_data @ root)[1]
        log_volume = np.log(root.diagonal()).sum()
        prior_along: Array | float = 1.0
    else:
        axes = np.eye(size)
        log_volume = 0.0
        prior_along = from_prior.diagonal() + prior.own
    along = np.maximum(equations.along(axes), 0)[equations.sums.classes]
    spread = 1 / (prior_along + equations.tau * along)
    block = equations.with_covariance(block, axes, spread)

    if equations.exact and prior.own is None:
        unknowns = equations.times_covariance(block, equations.tau * equations.cross)
    else:
        unknowns = _climbed(block, equations, prior)
    block = equations.with_unknowns(block, unknowns)
    entropy = np.log(2 * np.pi * np.e * spread).sum() / 2 + n_features * log_volume
    return block, along, float(-entropy - block.prior.bound(block).log_density)


def _sparse(
    block: BlockPosterior, prior: SparseLoadingPrior, equations: Equations, n_terms: int
) -> tuple[BlockPosterior, float]:
    """One regressor at a time, each with its prior (Wang and Stephens, 2021); then the sites."""
    tau = block.precision
    mean = block.mean.copy()
    size = mean.shape[1]
    sums = equations.sums
    effects_alone = equations.unknowns(replace(block, mean=0 * mean))
    cross = sums.cross - equations.times_second(effects_alone)[:, :size]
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
    return equations.with_effects_alone_moved(block), divergence


def _climbed(block: BlockPosterior, equations: Equations, prior: Bound) -> Array:
    """The unknowns after preconditioned gradient steps, each to the top of its line."""

    def times_precision(values: Array) -> Array:
        from_data = equations.tau * equations.times_second(values)
        return from_data + equations.times_prior(values, prior)

    unknowns = equations.unknowns(block)
    gradient = equations.tau * equations.cross + equations.prior_linear - times_precision(unknowns)
    for _ in range(_STEPS):
        step = equations.times_covariance(block, gradient)
        product = times_precision(step)
        length = (np.vecdot(step, gradient) / (np.vecdot(step, product) + 1e-300))[:, None]
        unknowns = unknowns + length * step
        gradient = gradient - length * product
    return unknowns
