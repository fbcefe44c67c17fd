"""From a sample of the latent model to a state that predicts with its draws."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pmjive.estimates import outcome
from pmjive.estimates.state import State
from pmjive.model import averaging
from pmjive.model.level_priors import RepeatedScores
from pmjive.model.loading_priors import LoadingPrior
from pmjive.model.names import Names
from pmjive.model.outcome_terms import OutcomeTerms
from pmjive.model.variables import Declared
from pmjive.posterior.draws import Draws, OutcomeDraws
from pmjive.posterior.outcome import OutcomePosterior
from pmjive.posterior.parameters import BlockPosterior
from pmjive.posterior.pseudo import Table
from pmjive.support.types import Array

#: By a variable's name, its aligned draws with all chains end to end.
Sampled = Mapping[str, Array]


def with_draws(state: State, declared: Declared, sampled: Sampled, rotation: Array) -> State:
    """Add the draws of the design's terms, of the families' parameters and of the outcome."""
    state = replace(state, unit=declared.prepared.statistics.columns.unit)
    blocks = range(len(state.structure.names))
    terms = declared.outcome
    draws = Draws(
        coefficients=np.concatenate([_coefficients(state, sampled, k) for k in blocks], axis=1),
        own=tuple(_family_parameters(state, sampled, k) for k in blocks),
        prior=declared.score_prior,
        rotation=rotation,
        outcome=None if terms is None else _outcome_draws(state, terms, sampled),
    )
    if isinstance(draws.prior, RepeatedScores):
        state = replace(state, score_prior=draws.prior.rotated(rotation))
    state = _with_moments(replace(state, draws=draws), declared)
    if terms is not None and draws.outcome is not None:
        state = outcome.with_posterior(state, _outcome_moments(terms, draws.outcome))
    if state.preprocessing.closed_form:  # all draws are then conditioned on at once
        return replace(state, fitted=None, unit=None)
    return state


def _coefficients(state: State, sampled: Sampled, k: int) -> Array:
    """(draw, feature, term): the intercept, the slopes, then the trend and the sites."""
    steps, names = state.preprocessing, Names(state.structure)
    means = state.parameters.flat().mean[:, steps.slices[k]]
    first = len(steps.term_units)
    coefficients = np.zeros((*means.shape, first + len(steps.study.terms if steps.study else ())))
    coefficients[..., 0] = means
    if names.slopes(k) in sampled:
        coefficients[..., 1:first] = sampled[names.slopes(k)].mT * steps.term_units[1:]
    if names.own("effects", k) in sampled:
        coefficients[..., first:] = sampled[names.own("effects", k)].mT
    return coefficients


def _family_parameters(state: State, sampled: Sampled, k: int) -> Array:
    each, names = state.observations[k], Names(state.structure)
    own = np.zeros((len(state.parameters.flat()), len(each.unit), each.n_parameters))
    if not each.shared.all():
        own[..., ~each.shared] = sampled[names.own("unconstrained", k)]
    if each.shared.any():
        own[..., each.shared] = sampled[names.own("unconstrained_shared", k)][:, None]
    return own


def _outcome_draws(state: State, terms: OutcomeTerms, sampled: Sampled) -> OutcomeDraws:
    names = Names(state.structure)
    on_scores = [sampled[f"outcome_{names.scores(group)}"] for group in state.structure.groups]
    coefficients = np.concatenate([sampled["outcome_design"], *on_scores], axis=1)
    likelihoods = tuple(terms.likelihood.drawn(sampled, i) for i in range(len(coefficients)))
    return OutcomeDraws(coefficients, sampled["outcome_features"], likelihoods)


def _outcome_moments(terms: OutcomeTerms, draws: OutcomeDraws) -> OutcomePosterior:
    """The draws' means and spreads, which say where the outcome's signal lies."""
    mean = draws.coefficients.mean(axis=0)
    deviations = draws.coefficients - mean
    features = draws.features.mean(axis=0)
    return OutcomePosterior(
        likelihood=terms.likelihood,
        mean=mean,
        covariance=np.einsum("dac,dbc->cab", deviations, deviations) / len(deviations),
        features=features,
        feature_variance=draws.features.var(axis=0).mean(axis=0),
        floor=np.zeros(mean.shape[1]),
        prior=terms.variance,
        power=np.array(terms.power),
        direct=np.zeros(features.shape),
        spread=terms.spread,
    )


def _with_moments(state: State, declared: Declared) -> State:
    """Add the normal distribution with the draws' means and spreads, and the whole noise.

    Summaries of the parameters come from it, and so does a start for the pseudo-observations.
    """
    steps, cohort, mixture = state.preprocessing, declared.prepared.cohort, state.posterior
    table = Table.of(steps, state.observations, cohort.whole(), cohort.offsets_of(slice(None)))
    noise, blocks = state.parameters.noise.copy(), []
    for k, each in enumerate(state.observations):
        block, part = _normal(mixture.blocks[k]), steps.slices[k]
        if declared.study:
            terms = declared.study[k]
            variance = np.r_[np.ones(len(steps.term_units)), terms.variance, np.ones(mixture.rank)]
            block = replace(block, prior=LoadingPrior(variance), residuals=terms.residuals)
        if not each.gaussian:
            values, level = table.values[k], block.mean[:, 0]
            eta = np.broadcast_to(level, values.shape)
            curvature = each.expected(values, eta, np.ones(eta.shape), each.natural(block.own))[2]
            typical = curvature.sum(axis=0) / declared.prepared.statistics.counts[part]
            noise[..., part] = averaging.latent_noise(each, level, block.own, typical)
        noise[..., part] = block.whole_noise(noise[..., part], each, state.site_sizes)
        blocks.append(block)
    fitted = table.with_ceilings(mixture.with_blocks(blocks), state.observations)
    return replace(state, parameters=replace(state.parameters, noise=noise), fitted=fitted)


def _normal(mixture: BlockPosterior) -> BlockPosterior:
    mean = mixture.mean.mean(axis=0)
    deviations = mixture.mean - mean
    axes = np.linalg.eigh(np.einsum("djr,djs->rs", deviations, deviations))[1]
    return replace(
        mixture,
        mean=mean,
        axes=axes,
        spread=np.square(deviations @ axes).mean(axis=0),
        precision=1 / mixture.noise_variance.mean(axis=0),
        own=mixture.own.mean(axis=0),
    )
