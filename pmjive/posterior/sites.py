"""Site effects: their prior by empirical Bayes, and their posterior at sites that are new.

A site's effects on the features are ``a = W g + e``. The shift ``g ~ Normal(0, G)`` lies along the
loadings W, and each ``e_j ~ Normal(0, v)`` has its block's variance. Without g, a scanner that
reads every thickness high would pass for a site of people with a thick cortex. Given the factors, a
site's n people estimate its effects with the error

    W mean(f) + Normal(0, 1 / information),      mean(f) ~ Normal(0, Cov(f) / n)
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmjive.model import constants
from pmjive.model.level_priors import RepeatedScores
from pmjive.model.loading_priors import Sums
from pmjive.posterior.parameters import ParameterPosterior
from pmjive.support.types import Array


class Evidence(NamedTuple):
    """What the rows say of some sites, for the features of all blocks side by side."""

    estimate: Array  # (site, feature)
    information: Array  # (site, feature)
    sizes: Array  # (site): people


class Effects(NamedTuple):
    shift: Array  # (site, factor): the mean of g
    shift_covariance: Array  # (site, factor, factor)
    own: Array  # (site, feature): the mean of e
    own_variance: Array  # (site, feature)


def loadings_of(posterior: ParameterPosterior) -> Array:
    """(feature, factor), for all blocks."""
    tables = [np.zeros((len(x.mean), posterior.size)) for x in posterior.blocks]
    for table, block in zip(tables, posterior.blocks, strict=True):
        table[:, block.columns] = block.mean
    return np.vstack(tables)[:, posterior.n_terms :]


def evidence(
    posterior: ParameterPosterior, sums: Sequence[Sums], columns: Array, sizes: Array
) -> Evidence:
    """Newton's step from the present effects, the regressors `columns`, with no prior."""
    effects, gradient, information = [], [], []
    for block, (cross, second, *_) in zip(posterior.blocks, sums, strict=True):
        slope = cross[:, columns] - np.einsum("jsr,jr->js", second[:, columns], block.mean)
        effects.append(block.mean[:, columns].T)
        gradient.append(block.precision * slope.T)
        information.append(block.precision * second[:, columns, columns].T)
    a, slope, known = map(np.hstack, (effects, gradient, information))
    w, sizes = loadings_of(posterior), np.maximum(sizes, 1)
    along = (slope @ w / sizes[:, None]) @ posterior.prior.covariance @ w.T
    return Evidence(a + slope / np.maximum(known, 1e-12) + along, known, sizes)


def effects(found: Evidence, loadings: Array, covariance: Array, shift: Array, v: Array) -> Effects:
    """The posterior of g and e, by way of that of ``h = g + mean(f)``; `v` is by feature."""
    estimate, information, sizes = found
    weight, shrunk = information / (1 + v * information), v * information / (1 + v * information)
    prior = shift + covariance / sizes[:, None, None]
    precision = np.array([(loadings.T * x) @ loadings for x in weight])
    spread = np.linalg.inv(np.linalg.inv(prior) + precision)
    h = np.einsum("sab,sb->sa", spread, (weight * estimate) @ loadings)
    part = shift @ np.linalg.inv(prior)
    doubt = np.array([((loadings @ x) * loadings).sum(axis=1) for x in spread])
    return Effects(
        np.einsum("sab,sb->sa", part, h),
        shift - part @ shift + part @ spread @ part.mT,
        shrunk * (estimate - h @ loadings.T),
        v * (1 - shrunk) + shrunk**2 * doubt,
    )


def with_prior(
    posterior: ParameterPosterior, found: Evidence, columns: Array
) -> ParameterPosterior:
    """Learn G and v by the EM, and draw the sites' effects towards ``W E[g]`` with variance v.

    G has the factors' correlations, and a variance of its own for each. The sites lose one degree
    of freedom to the intercepts. One more site, which differs from the others as much as two people
    do in its shift and as the noise does in one feature, keeps G and v from 0.
    """
    assert isinstance(posterior.prior, RepeatedScores)
    loadings, covariance = loadings_of(posterior), posterior.prior.covariance
    block = np.repeat(np.arange(len(posterior.blocks)), [len(x.mean) for x in posterior.blocks])
    seen = found.information > 0
    n_sites, cells = seen.any(axis=1).sum(), np.bincount(block, (seen.sum(axis=0) - 1).clip(0))
    ratio, v = np.ones(posterior.rank), np.ones(len(cells))
    for _ in range(constants.SEARCH_ITERATIONS // 3):
        shift = covariance * np.sqrt(np.outer(ratio, ratio))
        g, spread, e, variance = effects(found, loadings, covariance, shift, v[block])
        squares = (g**2 + np.einsum("scc->sc", spread))[seen.any(axis=1)].sum(axis=0)
        ratio = (squares / np.diag(covariance) + 1) / (n_sites + 1)
        known = np.bincount(block, ((1 - variance / v[block]) * seen).sum(axis=0))
        known *= cells / np.bincount(block, seen.sum(axis=0)).clip(1)
        v = (np.bincount(block, np.square(e).sum(axis=0)) + 1) / (known + 1)
    g, _, e, _ = effects(found, loadings, covariance, shift, v[block])
    blocks = []
    for k, x in enumerate(posterior.blocks):
        centre, mean, prior = (g @ loadings.T).T[block == k], x.mean.copy(), x.prior.variance.copy()
        mean[:, columns], prior[columns] = centre + e.T[block == k], v[k]
        blocks.append(
            replace(x, mean=mean, site_centre=centre, prior=replace(x.prior, variance=prior))
        )
    return replace(posterior.with_blocks(blocks), prior=replace(posterior.prior, site_shift=shift))
