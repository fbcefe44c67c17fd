"""Site effects: their prior by empirical Bayes, and their posterior at sites that are new.

A site's effects on the features are ``a = W g + e``. The shift ``g ~ Normal(0, G)`` lies along the
loadings W, and each ``e_j ~ Normal(0, v)`` has its block's variance. Without g, a scanner that
reads every thickness high would pass for a site of people with a thick cortex. Given the factors, a
site's n people estimate its effects with the error

    W mean(f) + Normal(0, 1 / information),      mean(f) ~ Normal(0, Cov(f) / n)
"""

from collections.abc import Sequence
from dataclasses import replace
from operator import methodcaller
from typing import NamedTuple

import numpy as np

from pmjive.backend.ops import multiply_by_class, outer_products, sums_by_class
from pmjive.engine.data import Data
from pmjive.engine.sums import BlockSums, SiteSums
from pmjive.engine.units import Request
from pmjive.model import constants
from pmjive.posterior.parameters import BlockPosterior, ParameterPosterior, SiteEffects
from pmjive.support.types import Array

# Steps of the EM for G and v. It is cheap, and has settled by then.
_PRIOR_STEPS = 20
# New sites' effects count as learnt if their last step was below this many prior sds.
_LEARNT = 0.1


class Evidence(NamedTuple):
    """What the rows say of some sites, for the features of all blocks side by side."""

    estimate: Array  # (site, feature)
    information: Array  # (site, feature)
    sizes: Array  # (site): people


class SiteParts(NamedTuple):
    """The posterior of the two parts of some sites' effects."""

    shift: Array  # (site, factor): the mean of g
    shift_covariance: Array  # (site, factor, factor)
    own: Array  # (site, feature): the mean of e
    own_variance: Array  # (site, feature)


class AtNewSites(NamedTuple):
    posterior: ParameterPosterior  # with the effects of every site
    shift_covariance: Array  # (site, factor, factor): that of g, and 0 at the fit's own sites
    converged: bool


def site_product(sums: SiteSums, classes: Array, coefficients: Array, effects: Array) -> Array:
    """(feature, site): the sites' part of `second` times the coefficients and the effects."""
    product = multiply_by_class(coefficients, sums.mixed.mT, classes)
    product += sums.weight[classes] * effects
    first, second, weight = sums.pairs
    if len(first):
        product += sums_by_class(
            (weight[classes] * effects[:, second]).T, first, effects.shape[1]
        ).T
    return product


def evidence(
    posterior: ParameterPosterior, sums: Sequence[BlockSums], sites: Array, sizes: Array
) -> Evidence:
    """Newton's step from the present effects of some `sites`, with no prior."""
    effects = []
    gradients = []
    informations = []
    for block, block_sums in zip(posterior.blocks, sums, strict=True):
        assert block_sums.sites is not None
        mean = block.need_sites().mean
        fitted = site_product(block_sums.sites, block_sums.classes, block.mean, mean)
        weight = block_sums.sites.weight[block_sums.classes]
        effects.append(mean[:, sites].T)
        gradients.append(block.precision * (block_sums.sites.cross - fitted)[:, sites].T)
        informations.append(block.precision * weight[:, sites].T)
    gradient = np.hstack(gradients)
    information = np.hstack(informations)
    loadings = posterior.factor_loadings()
    sizes = np.maximum(sizes, 1)
    in_scores = (gradient @ loadings / sizes[:, None]) @ posterior.prior.covariance @ loadings.T
    estimate = np.hstack(effects) + gradient / np.maximum(information, 1e-12) + in_scores
    return Evidence(estimate, information, sizes)


def parts(given: Evidence, loadings: Array, covariance: Array, shift: Array, v: Array) -> SiteParts:
    """The posterior of g and e, by way of that of ``h = g + mean(f)``; `v` is by feature."""
    estimate, information, sizes = given
    weight = information / (1 + v * information)
    shrinkage = v * weight
    products = outer_products(loadings)
    h_prior = shift + covariance / sizes[:, None, None]
    h_prior_precision = np.linalg.inv(h_prior)
    h_covariance = np.linalg.inv(h_prior_precision + (weight @ products).reshape(h_prior.shape))
    h_mean = np.einsum("sab,sb->sa", h_covariance, (weight * estimate) @ loadings)
    g_on_h = shift @ h_prior_precision
    variance_through_h = h_covariance.reshape(len(sizes), -1) @ products.T
    return SiteParts(
        shift=np.einsum("sab,sb->sa", g_on_h, h_mean),
        shift_covariance=shift - g_on_h @ shift + g_on_h @ h_covariance @ g_on_h.mT,
        own=shrinkage * (estimate - h_mean @ loadings.T),
        own_variance=v * (1 - shrinkage) + shrinkage**2 * variance_through_h,
    )


def with_prior(
    posterior: ParameterPosterior, sums: Sequence[BlockSums], people: Array
) -> ParameterPosterior:
    """Learn G and v by the EM, and draw the sites' effects towards ``W E[g]`` with variance v.

    G has the factors' correlations, and a variance of its own for each. The sites lose one degree
    of freedom to the intercepts. One more site, which differs from the others as much as two people
    do in its shift and as the noise does in one feature, keeps G and v from 0.
    """
    given = evidence(posterior, sums, np.arange(len(people)), people)
    loadings = posterior.factor_loadings()
    covariance = posterior.prior.covariance
    block = np.repeat(np.arange(len(posterior.blocks)), [len(x.mean) for x in posterior.blocks])
    seen = given.information > 0
    has_data = seen.any(axis=1)
    n_effects = np.bincount(block, seen.sum(axis=0))
    degrees = np.bincount(block, (seen.sum(axis=0) - 1).clip(0))
    ratio = np.ones(posterior.rank)
    v = np.ones(len(degrees))
    for _ in range(_PRIOR_STEPS):
        shift = covariance * np.sqrt(np.outer(ratio, ratio))
        g, g_covariance, e, e_variance = parts(given, loadings, covariance, shift, v[block])
        squares = (g**2 + np.einsum("scc->sc", g_covariance))[has_data].sum(axis=0)
        ratio = (squares / np.diag(covariance) + 1) / (has_data.sum() + 1)
        determined = np.bincount(block, ((1 - e_variance / v[block]) * seen).sum(axis=0))
        determined *= degrees / n_effects.clip(1)
        v = (np.bincount(block, np.square(e).sum(axis=0)) + 1) / (determined + 1)
    g, _, e, _ = parts(given, loadings, covariance, shift, v[block])
    blocks = []
    for k, old in enumerate(posterior.blocks):
        centre = loadings[block == k] @ g.T
        mean = centre + e.T[block == k]
        sites = replace(old.need_sites(), mean=mean, prior_mean=centre, prior_variance=float(v[k]))
        blocks.append(replace(old, sites=sites))
    return replace(posterior.with_blocks(blocks), prior=replace(posterior.prior, site_shift=shift))


def at_new_sites(
    data: Data, posterior: ParameterPosterior, new: Array, people: Array
) -> AtNewSites:
    """Learn the effects and noise scales of the sites that `new` flags, with all else as it is.

    Each step is Newton's for the posterior mean, with the approximate curvature of `evidence`, and
    its length follows Aitken's rule (Irons and Tuck, 1969).
    """
    prior = posterior.prior
    assert prior.site_shift is not None
    sites = np.flatnonzero(new)
    widths = [len(block.mean) for block in posterior.blocks]
    ends = np.cumsum(widths)[:-1]
    v = np.repeat([block.need_sites().prior_variance for block in posterior.blocks], widths)
    loadings = posterior.factor_loadings()
    blocks = [_with_room_for(block, new) for block in posterior.blocks]
    length = 1.0
    last_step = np.zeros(0)
    for iteration in range(constants.SEARCH_ITERATIONS):
        posterior = posterior.with_blocks(blocks)
        # `evidence` needs factors that are at their best for the very terms that are summed.
        data.settle(posterior)
        request = Request(damping=0.0, variances=iteration > 0)
        sums = data.total(posterior, methodcaller("sums", request))
        given = evidence(posterior, sums.blocks, sites, people[sites])
        learnt = parts(given, loadings, prior.covariance, prior.site_shift, v)
        present = np.hstack([block.need_sites().mean[:, sites].T for block in blocks])
        step = learnt.shift @ loadings.T + learnt.own - present
        move = np.abs(step / np.sqrt(v)).max()
        if iteration > 1 and (step != last_step).any():
            change = step - last_step
            length = np.clip(-length * np.vdot(last_step, change) / np.vdot(change, change), 0.1, 2)
        last_step = step
        for k, part in enumerate(np.split(step, ends, axis=1)):
            block = blocks[k]
            mean = block.need_sites().mean.copy()
            mean[:, sites] += length * part.T
            residuals = block.residuals
            if k in sums.residuals and sums.residuals[k].site_degrees.any():
                squares = sums.residuals[k].site_squares
                residuals = residuals.with_site_noise(squares, sums.residuals[k].site_degrees, new)
            blocks[k] = replace(
                block, sites=replace(block.need_sites(), mean=mean), residuals=residuals
            )
        if iteration > 1 and move < constants.TOLERANCE:
            break
    for block, variance in zip(blocks, np.split(learnt.own_variance, ends, axis=1), strict=True):
        block.need_sites().variance[:, sites] = variance.T
    shift_covariance = np.zeros((len(new), posterior.rank, posterior.rank))
    shift_covariance[sites] = learnt.shift_covariance
    return AtNewSites(posterior.with_blocks(blocks), shift_covariance, bool(move < _LEARNT))


def _with_room_for(block: BlockPosterior, new: Array) -> BlockPosterior:
    """With copies of the sites' arrays, in which the `new` have no variance and the typical noise.

    They are the sites beyond the fit's, and any that it knew only by name.
    """
    old = block.need_sites()
    extra = len(new) - len(old.axes)
    further = [(0, 0), (0, extra)]
    sites = SiteEffects(
        mean=np.pad(old.mean, further),
        axes=np.pad(old.axes, further[::-1]) * ~new[:, None],
        variance=np.pad(old.variance, further) * ~new,
        prior_mean=np.pad(old.prior_mean, further),
        prior_variance=old.prior_variance,
    )
    noise = np.pad(block.residuals.site_noise, (0, extra), constant_values=1)
    noise[new] = noise[~new].mean()
    return replace(block, sites=sites, residuals=replace(block.residuals, site_noise=noise))
