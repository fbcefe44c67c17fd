"""The uncertainty of the predictors' effects, and their tests.

A fit's effects on the scores have three errors, which add up:

- sampling: that of generalised least squares with the scores integrated out, scaled to the spread
  that the people's residuals really have;
- direct effects: a chance part of them lies along the loadings;
- the loadings: the data fix a component's size, and its mixing with others, only as well as they
  fix a covariance.

A posterior's draws have all three in them.
"""

from dataclasses import replace

import numpy as np
from scipy import stats

from pmjive.components import orientation
from pmjive.components.structure import Structure
from pmjive.data.prepare import Prepared
from pmjive.data.preprocessing.row_data import RowReader
from pmjive.engine.data import Data, of_cohort
from pmjive.engine.score_regression import ScoreRegression
from pmjive.estimates.state import State
from pmjive.estimates.variational import effective_sizes
from pmjive.model import constants
from pmjive.model.direct_effects import least_variance
from pmjive.posterior.effects import Effects
from pmjive.posterior.parameters import DirectEffects, ParameterPosterior
from pmjive.solvers.variational.effects import slopes_covariance, without_vanished
from pmjive.support.parallel import blas_threads
from pmjive.support.types import Array

# Added to an information, which a component that has collapsed to nothing would leave singular.
_RIDGE = 1e-8


def with_effects(state: State, prepared: Prepared, data: Data | None = None) -> State:
    """Any solver's state, with the effects of its predictors if it has any.

    `data` may be the fit's own units, whose pseudo-observations are settled.
    """
    if not state.preprocessing.predictors:
        return state
    regression = ScoreRegression.of(prepared)
    if state.posterior.n_draws:
        return replace(state, effects=_of_draws(state, regression))
    with blas_threads(prepared.statistics.cells):
        return replace(state, effects=_of_fit(state, prepared, regression, data))


def p_values(effects: Effects) -> Array:
    """(term, component): two-sided, by Student's t."""
    sd = np.sqrt(np.einsum("tcc->tc", effects.covariance)).clip(1e-300)
    return np.asarray(2 * stats.t.sf(np.abs(effects.estimate) / sd, effects.degrees))


def group_p_values(effects: Effects, structure: Structure) -> Array:
    """(term, group): by Hotelling's T², which no rotation of a group changes.

    For r components and nu degrees of freedom, ``T² (nu - r + 1) / (nu r) ~ F(r, nu - r + 1)``.
    """
    table = np.empty((len(effects.estimate), len(structure.groups)))
    for g, group in enumerate(structure.groups):
        own = group.columns
        squares, rank = _wald(effects.estimate[:, own], effects.null_covariance[:, own, own])
        degrees = effects.degrees[group.start]
        if np.isinf(degrees):
            table[:, g] = stats.chi2.sf(squares, rank)
            continue
        left = np.maximum(degrees - rank + 1, 1)
        table[:, g] = stats.f.sf(squares * left / (degrees * rank), rank, left)
    return table


def _wald(estimate: Array, covariance: Array) -> tuple[Array, Array]:
    """By term: the statistic, and its dimension, without any direction that has vanished."""
    inverse = np.linalg.pinv(covariance, _RIDGE, hermitian=True)
    rank = np.einsum("tab,tba->t", inverse, covariance).round().clip(1)
    return np.einsum("ta,tab,tb->t", estimate, inverse, estimate), rank


def _shrunk(slopes: Array, covariance: Array, mask: Array) -> Array:
    """Each group's effects times ``max(1 - (rank - 2) / Wald, 0)`` (James and Stein, 1961).

    The effects on scores have a nearly flat prior, so that their tests and intervals hold. But the
    errors of many factors add up in a feature, and this is empirical Bayes for that sum. One or two
    factors stay as they are.
    """
    shrunk = slopes.copy()
    for group in orientation.groups(mask):
        squares, rank = _wald(slopes[:, group], covariance[:, group[:, None], group])
        kept = 1 - (rank - 2).clip(0) / squares.clip(1e-300)
        shrunk[:, group] *= kept.clip(0)[:, None]
    return shrunk


def _of_draws(state: State, regression: ScoreRegression) -> Effects:
    posterior = state.posterior
    slopes = np.asarray(posterior.prior.slopes)[:, regression.predictors]
    on_components = slopes @ np.linalg.inv(posterior.change).mT
    deviations = on_components - on_components.mean(axis=0)
    covariance = np.einsum("dta,dtb->tab", deviations, deviations) / (len(deviations) - 1)
    on_features = _total_effects(posterior, regression.predictors) * state.unit
    return Effects(
        estimate=on_components.mean(axis=0),
        covariance=covariance,
        null_covariance=covariance,
        degrees=np.full(posterior.rank, np.inf),
        on_features=on_features.mean(axis=0),
        feature_variance=on_features.var(axis=0, ddof=1),
        term_covariance=regression.covariance,
        error_correlation=_correlation(np.einsum("dsc,dtc->stc", deviations, deviations)),
    )


def _of_fit(
    state: State, prepared: Prepared, regression: ScoreRegression, data: Data | None
) -> Effects:
    posterior = state.posterior
    if data is None:
        reader = RowReader.of(state.preprocessing, state.unit, prepared.cohort)
        data = of_cohort(prepared.cohort, reader, state.observations, posterior.size)
        data.settle(posterior)
    n_lost = _lost_degrees(state, prepared)
    n_people = _people(state, posterior.mask)
    inflation = np.sqrt(n_people / np.maximum(n_people - n_lost, 1))
    sampling, correlation = _sampling_covariance(data, posterior, regression, inflation)
    loadings = posterior.factor_loadings()
    feature_variance = np.vecdot(loadings @ sampling, loadings)
    direct = [block.direct for block in posterior.blocks if block.direct is not None]
    informed = without_vanished(posterior)
    slopes = np.asarray(posterior.prior.slopes)[regression.predictors] @ informed
    on_features = _total_effects(posterior, regression.predictors)
    of_factors = informed.T @ sampling @ informed
    if direct:
        of_factors += informed.T @ _from_direct_effects(posterior, direct) @ informed
        on_features += (_shrunk(slopes, of_factors, posterior.mask) - slopes) @ loadings.T
        added = np.vstack([each.added_variance for each in direct]).T
        # The sampling error has that of the measurements in it, which `added` replaces.
        feature_variance = np.maximum(feature_variance + added, np.abs(added))
    else:
        feature_variance += _through_loadings(state, prepared, regression)

    to_components = np.linalg.inv(posterior.change)
    estimate = slopes @ to_components.T
    covariance = to_components @ of_factors @ to_components.T
    kept = to_components @ informed.T @ posterior.change
    return Effects(
        estimate=estimate,
        covariance=covariance + kept @ _from_loadings(state, estimate, 0.5) @ kept.T,
        null_covariance=covariance + kept @ _from_loadings(state, estimate, 0.0) @ kept.T,
        degrees=np.maximum(_people(state, state.structure.mask) - n_lost, 1),
        on_features=on_features * state.unit,
        feature_variance=feature_variance * state.unit**2,
        term_covariance=regression.covariance,
        error_correlation=correlation,
    )


def _total_effects(posterior: ParameterPosterior, predictors: Array) -> Array:
    """(..., term, feature): ``Gamma W' + D'``."""
    slopes = np.asarray(posterior.prior.slopes)[..., predictors, :]
    parts = []
    for k, block in enumerate(posterior.blocks):
        loadings = block.mean[..., posterior.n_terms :]
        parts.append(slopes[..., posterior.factors_of(k)] @ loadings.mT)
        parts[-1] += block.mean[..., predictors].mT
    return np.concatenate(parts, axis=-1)


def _people(state: State, mask: Array) -> Array:
    """For each column of the `mask`, the people who have the best measured of its blocks."""
    return np.asarray((np.array(state.block_people)[:, None] * mask).max(axis=0, initial=0) * 1.0)


def _lost_degrees(state: State, prepared: Prepared) -> int:
    """The terms in which people differ."""
    n_rates = len(state.preprocessing.design.rates)
    n_sites = int(np.count_nonzero(state.site_sizes))
    return prepared.n_terms - n_rates + max(n_sites - 1, 0)


def _sampling_covariance(
    data: Data,
    posterior: ParameterPosterior,
    regression: ScoreRegression,
    inflation: Array,
) -> tuple[Array, Array]:
    """(term, factor, factor): a sandwich whose filling is pooled over the people (Pan, 2001).

    Also returns the terms' correlation. `inflation` makes up for each factor's lost degrees.

    The model expects the covariance E of people's contrasts, and gives the estimate the covariance
    V. The contrasts have the covariance O. The result is ``T O T``, for the symmetric T with
    ``T E T = V``. With complete independent rows, that is a multivariate regression's covariance.

    Variational loadings have learnt a little of the estimate's own error, which to first order
    cancels their variances in E. The estimate is therefore wider by ``inv(E0) E``, for the E0 of
    the loadings' means. A direction in which those make less than `RELEVANCE` is dying, and is
    not widened further.
    """
    rank = posterior.rank
    predictors = regression.predictors
    if not rank:
        return np.zeros((len(predictors), 0, 0)), np.eye(len(predictors))
    sums = data.total(posterior, regression.sums)
    inverse = np.linalg.inv(regression.precision(sums, posterior))
    n_predictors, n_contrasts = regression.pairs.shape
    places = (regression.pairs[..., None] * rank + np.arange(rank)).reshape(n_predictors, -1)
    by_model = inverse[places[:, :, None], places[:, None]]
    inflation = np.tile(inflation, n_contrasts)
    observed = sums.observed * np.outer(inflation, inflation)
    root = _power(sums.expected, 0.5, _RIDGE)
    inverse_root = _power(sums.expected, -0.5, _RIDGE)
    transport = inverse_root @ _power(root @ by_model @ root, 0.5, 0.0) @ inverse_root
    if posterior.variational:
        at_means = data.total(posterior.means(), regression.sums).expected
        shares = inverse_root @ at_means @ inverse_root
        transport = inverse_root @ _power(shares, -1.0, constants.RELEVANCE) @ root @ transport
    covariance = (transport @ observed @ transport.mT).reshape(
        n_predictors, *(n_contrasts, rank) * 2
    )
    by_term = np.einsum("pmamb->mpab", covariance).reshape(len(predictors), rank, rank)
    between_terms = np.einsum("sctc->stc", inverse.reshape((posterior.n_terms, rank) * 2))
    return by_term, _correlation(between_terms[np.ix_(predictors, predictors)])


def _correlation(covariances: Array) -> Array:
    """From (term, term, component), the mean over the components."""
    if not covariances.size:
        return np.eye(len(covariances))
    sd = np.sqrt(np.einsum("ttc->tc", covariances))
    return np.asarray((covariances / (sd[:, None] * sd).clip(1e-300)).mean(axis=-1))


def _from_direct_effects(posterior: ParameterPosterior, direct: list[DirectEffects]) -> Array:
    """(term, factor, factor): the covariance of their weighted regression on the loadings."""
    weights = np.vstack([each.weight for each in direct])
    # The least narrow variance stands for none.
    errors = np.vstack([each.error + least_variance(each.error) for each in direct])
    variances = np.maximum(1 / weights - errors, 0)
    influence = slopes_covariance(posterior, weights) @ posterior.factor_loadings().T
    return np.asarray((influence * (weights**2 * variances).T[:, None]) @ influence.mT)


def _power(matrices: Array, exponent: float, least: float) -> Array:
    """Of symmetric matrices, whose eigenvalues are first raised to the `least`."""
    values, vectors = np.linalg.eigh(matrices)
    powers = values.clip(least) ** exponent
    return np.asarray((vectors * powers[..., None, :]) @ vectors.mT)


def _from_loadings(state: State, estimate: Array, own_weight: float) -> Array:
    """(term, component, component): by the delta method, within each group g.

    Unbiased scores have the covariance N, whose estimate from n people has the error d. The fit
    absorbs d into the loadings, which moves the effects by ``-d_gg Gamma_g / 2 - d_gA Gamma_A``,
    for the components A whose blocks contain those of g. That is ``-d v``, whose covariance is
    ``(N v' N v + N v v' N) / n``. `own_weight` is the 1/2, or 0 where Gamma_g is taken for 0.
    """
    structure = state.structure
    parameters = state.parameters
    information = (parameters.loadings.T / parameters.noise) @ parameters.loadings
    # Less than this cannot be told from 0, and the delta method would give it an error without end.
    least = (2 / state.n_subjects) ** 0.5
    unbiased = state.score_prior.covariance + _power(information, -1.0, least)
    sizes = (effective_sizes(state) * structure.mask).max(axis=0, initial=0)
    covariance = np.zeros((len(estimate), structure.rank, structure.rank))
    for group in structure.groups:
        own = group.columns
        weights = np.zeros(structure.rank)
        weights[structure.wider_than(group)] = 1
        weights[own] = own_weight
        moved = (estimate * weights) @ unbiased
        squares = np.vecdot(moved, estimate * weights)[:, None, None]
        part = squares * unbiased[own, own] + moved[:, own, None] * moved[:, None, own]
        covariance[:, own, own] = part / sizes[own].mean()
    return covariance


def _through_loadings(state: State, prepared: Prepared, regression: ScoreRegression) -> Array:
    """(term, feature): ``Gamma' Cov(w_j) Gamma``, where w_j is a regression on the scores."""
    posterior = state.posterior
    slopes = np.asarray(posterior.prior.slopes)[regression.predictors]
    of_scores = posterior.prior.covariance + slopes.T @ regression.covariance @ slopes
    parts = []
    for k, block in enumerate(posterior.blocks):
        factors = posterior.factors_of(k)
        inverse = np.linalg.inv(of_scores[np.ix_(factors, factors)])
        leverage = np.vecdot(slopes[:, factors] @ inverse, slopes[:, factors])
        counts = prepared.statistics.counts[state.preprocessing.slices[k]]
        parts.append(np.outer(leverage, block.noise_variance / counts))
    return np.hstack(parts)
