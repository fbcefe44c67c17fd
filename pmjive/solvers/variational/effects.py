"""The predictors' effects in a variational fit.

The structure is sought with the predictors' coefficients B as free as a covariate's, so that they
make no component, and no sharing. `split` then divides B into effects on the scores and direct
effects, and learns the prior of those. From there on the ascent fits the whole model, in turn with
`regressed`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import rel_entr

from pmjive.engine.data import Data
from pmjive.engine.score_regression import ScoreRegression, along_loadings
from pmjive.model import constants
from pmjive.model.direct_effects import DirectPrior
from pmjive.posterior.parameters import BlockPosterior, DirectEffects, ParameterPosterior
from pmjive.solvers.variational.search import relevance
from pmjive.support.types import Array

# Steps of the EM for the direct effects' prior. They need no pass over the data.
_STEPS = 30
# In the last of them, a part of that prior which the data do not support is left out.
_LAST_STEPS = 2


class _Projection(NamedTuple):
    """Of the total effects on the loadings, by weighted least squares for each term."""

    slopes: Array  # (term, factor)
    residuals: Array  # (feature, term)
    leverage: Array  # (feature, term): the variance of the fitted value


def split(posterior: ParameterPosterior, columns: Array) -> ParameterPosterior:
    """Given the factors, each term's estimates are ``B_j = w_j' h + D_j + error``.

    h is the effect on the scores, with the chance regression of these subjects' scores in it. It
    is found by iteratively reweighted least squares, while the prior of D is learnt from the
    residuals by restricted likelihood. The loadings' uncertainty adds ``h' Cov(w_j) h``
    to the error.
    """
    ends = np.cumsum([len(block.mean) for block in posterior.blocks])[:-1]
    estimates = np.vstack([block.mean[:, columns] for block in posterior.blocks])
    errors = [block.variance[:, columns] for block in posterior.blocks]
    weights = [1 / error for error in errors]
    without_direct = _projected(posterior, estimates, np.vstack(weights))
    squares = np.split(np.square(without_direct.residuals), ends)
    priors = list(map(DirectPrior.start, squares, errors))
    for step in range(_STEPS):
        projection = _projected(posterior, estimates, np.vstack(weights))
        squares = np.split(np.square(projection.residuals) + projection.leverage, ends)
        noises = [
            error + _from_loadings(posterior, k, projection.slopes)
            for k, error in enumerate(errors)
        ]
        priors = list(map(DirectPrior.updated, priors, squares, noises))
        if step >= _STEPS - _LAST_STEPS:
            priors = list(map(DirectPrior.if_worth_it, priors, squares, noises))
        weights = list(map(_weights, priors, squares, noises))

    change = np.eye(posterior.size)
    change[posterior.n_terms :, columns] = -projection.slopes.T
    residuals = np.split(projection.residuals, ends)
    leverages = np.split(projection.leverage, ends)
    least_leverages = np.split(without_direct.leverage, ends)
    blocks = []
    for k, block in enumerate(posterior.transformed(change).blocks):
        direct = _direct(priors[k], columns, residuals[k], squares[k], noises[k], errors[k])
        # A total effect follows h as far as it is shrunk towards the components.
        through_slopes = np.square(errors[k] * weights[k]) * leverages[k] - least_leverages[k]
        direct = replace(direct, added_variance=direct.added_variance + through_slopes)
        mean = block.mean.copy()
        small_share = priors[k].narrow / (priors[k].narrow + noises[k])
        mean[:, columns] = direct.large + small_share * (residuals[k] - direct.large)
        block = _with_variances(block, columns, priors[k].narrow)
        blocks.append(replace(block, mean=mean, direct=direct))
    slopes = np.zeros((posterior.n_terms, posterior.rank))
    slopes[columns] = projection.slopes
    return replace(posterior.with_blocks(blocks), prior=replace(posterior.prior, slopes=slopes))


def merged(posterior: ParameterPosterior) -> ParameterPosterior:
    """Undo `split`, so that its priors can be learnt again from other data."""
    change = np.eye(posterior.size)
    change[posterior.n_terms :, : posterior.n_terms] = np.asarray(posterior.prior.slopes).T
    blocks = []
    for block in posterior.transformed(change).blocks:
        assert block.direct is not None
        free = _with_variances(block, block.direct.columns, constants.SLOPE_SD**2)
        blocks.append(replace(free, direct=None))
    return replace(posterior.with_blocks(blocks), prior=replace(posterior.prior, slopes=None))


def regressed(
    data: Data, posterior: ParameterPosterior, regression: ScoreRegression
) -> tuple[ParameterPosterior, float]:
    """One step of Newton's method along the loadings, which is exact; and its gain in the ELBO.

    The data decide each predictor's total move. The priors alone then decide how much passes
    between the direct effects and the scores.
    """
    q = posterior.n_terms
    predictors = regression.predictors
    sums = data.total(posterior, regression.sums)
    curvature, from_priors = along_loadings(posterior)
    gradient = sums.gradient + from_priors
    slopes = np.array(posterior.prior.slopes)
    from_own_prior = -slopes[predictors] @ posterior.prior.precision / constants.EFFECT_SD**2
    gradient[predictors] = sums.gradient[predictors] + from_own_prior
    precision = regression.precision(sums, posterior)
    step = np.linalg.solve(precision, gradient.ravel()).reshape(gradient.shape)
    pull = from_priors[predictors] - from_own_prior
    stiffness = curvature[predictors] + posterior.prior.precision / constants.EFFECT_SD**2
    to_direct = np.linalg.solve(stiffness, pull[..., None])[..., 0]
    gain = (np.vdot(step, gradient) + np.vdot(to_direct, pull)) / 2

    slopes[predictors] += step[predictors] - to_direct
    change = np.eye(posterior.size)
    change[q:, :q] = step.T
    change[q:, predictors] = to_direct.T
    at_sites = regression.site_means @ step
    blocks = []
    for k, block in enumerate(posterior.transformed(change).blocks):
        if block.sites is not None:
            move = block.mean[:, q:] @ at_sites[:, posterior.factors_of(k)].T
            old = block.sites
            sites = replace(old, mean=old.mean - move, prior_mean=old.prior_mean - move)
            block = replace(block, sites=sites)
        blocks.append(block)
    prior = replace(posterior.prior, slopes=slopes @ without_vanished(posterior))
    return replace(posterior.with_blocks(blocks), prior=prior), float(gain)


def without_vanished(posterior: ParameterPosterior) -> Array:
    """(factor, factor): takes effects to those in which no factor that has vanished has its own.

    The learnt priors can switch a factor off after the ranks are settled. No feature then tells of
    it, and its effect is only its regression on the others', as its scores are.
    """
    alive = (relevance(posterior) > constants.RELEVANCE**3).any(axis=0)
    covariance = posterior.prior.covariance
    matrix = np.zeros(covariance.shape)
    matrix[alive] = np.linalg.solve(covariance[np.ix_(alive, alive)], covariance[alive])
    return matrix


def slopes_covariance(posterior: ParameterPosterior, weights: Array) -> Array:
    """(term, factor, factor): of h, where total effects have the precisions `weights`.

    It is the inverse of ``sum_j weight_j E[w_j w_j']`` plus the precision of the effects' prior.
    """
    q = posterior.n_terms
    loadings = posterior.factor_loadings()
    precision = (weights.T[:, None] * loadings.T) @ loadings
    ends = np.cumsum([len(block.mean) for block in posterior.blocks])[:-1]
    for k, of_block in enumerate(np.split(weights, ends)):
        block = posterior.blocks[k]
        factors = posterior.factors_of(k)
        along_axes = (of_block.T @ block.spread)[:, None]
        precision[:, factors[:, None], factors] += (block.axes[q:] * along_axes) @ block.axes[q:].T
    return np.linalg.inv(precision + posterior.prior.precision / constants.EFFECT_SD**2)


def _projected(posterior: ParameterPosterior, estimates: Array, weights: Array) -> _Projection:
    loadings = posterior.factor_loadings()
    covariance = slopes_covariance(posterior, weights)
    slopes = np.einsum("tab,tb->ta", covariance, (weights * estimates).T @ loadings)
    leverage = np.vecdot(loadings @ covariance, loadings).T
    return _Projection(slopes, estimates - loadings @ slopes.T, leverage)


def _from_loadings(posterior: ParameterPosterior, k: int, slopes: Array) -> Array:
    """(feature, term): ``h' Cov(w_j) h``."""
    block = posterior.blocks[k]
    along = slopes[:, posterior.factors_of(k)] @ block.axes[posterior.n_terms :]
    return np.asarray(block.spread @ np.square(along).T)


def _weights(prior: DirectPrior, squares: Array, noise: Array) -> Array:
    inside = prior.inclusion(squares, noise)
    without = noise + prior.narrow
    return np.asarray((1 - inside) / without + inside / (without + prior.wide))


def _direct(
    prior: DirectPrior, columns: Array, residuals: Array, squares: Array, noise: Array, error: Array
) -> DirectEffects:
    """Given h. `noise` is the `error` plus what comes from the loadings."""
    inside = prior.inclusion(squares, noise)
    without = noise + prior.narrow
    within = without + prior.wide
    centre = residuals * prior.wide / within
    spread = without * prior.wide / within
    of_sizes = ((centre**2 + spread) / prior.wide - np.log(spread / prior.wide) - 1) / 2
    of_inclusion = rel_entr(inside, prior.slab) + rel_entr(1 - inside, 1 - prior.slab)
    weight = _weights(prior, squares, noise)
    between_parts = (
        inside * (1 - inside) * np.square(residuals * error * (1 / without - 1 / within))
    )
    return DirectEffects(
        columns=columns,
        slab=prior.slab,
        wide=prior.wide,
        large=inside * centre,
        large_variance=inside * (spread + (1 - inside) * centre**2),
        divergence=float((inside * of_sizes + of_inclusion).sum()),
        error=error,
        weight=weight,
        added_variance=error * (1 - error * weight) + between_parts,
    )


def _with_variances(
    block: BlockPosterior, columns: Array, variances: Array | float
) -> BlockPosterior:
    variance = block.prior.variance.copy()
    variance[columns] = variances
    return replace(block, prior=replace(block.prior, variance=variance))
