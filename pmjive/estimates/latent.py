"""From a sample of a model with a design, families or an outcome to a state with its draws."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pmjive.components.parameters import Parameters
from pmjive.data.preprocessing.design import Role
from pmjive.data.preprocessing.row_data import RowReader
from pmjive.engine import pseudo
from pmjive.estimates import outcome
from pmjive.estimates.effects import with_effects
from pmjive.estimates.state import State, posterior_at
from pmjive.model import averaging
from pmjive.model.names import Names
from pmjive.model.observation import Observation, observations_of
from pmjive.model.outcome_terms import OutcomeTerms
from pmjive.model.variables import Declared
from pmjive.posterior.outcome import OutcomeDraws, OutcomePosterior
from pmjive.posterior.parameters import BlockPosterior, ParameterPosterior, SiteEffects
from pmjive.support.types import Array

#: By a variable's name, its aligned draws with all chains end to end.
Sampled = Mapping[str, Array]


def state_of(declared: Declared, raw: Parameters, rotations: Array, sampled: Sampled) -> State:
    """The factors are the scores as they were sampled, and the `rotations` align them."""
    steps = declared.prepared.preprocessing
    unit = declared.prepared.statistics.columns.unit
    posterior = posterior_at(
        raw.rescaled(1 / unit), declared.structure, steps, declared.score_prior
    )
    blocks = []
    for k, observation in enumerate(observations_of(steps, unit)):
        block = _with_design(posterior.blocks[k], declared, sampled, k, observation.unit)
        if k in declared.own:
            own = _family_parameters(observation, declared.names, sampled, k, len(block.mean))
            block = replace(block, own=own, precision=np.ones(block.precision.shape))
        blocks.append(block)
    posterior = replace(posterior.with_blocks(blocks), basis=np.concatenate(rotations))
    return state_with(declared, posterior, len(rotations), sampled)


def state_with(
    declared: Declared, posterior: ParameterPosterior, n_chains: int, sampled: Sampled
) -> State:
    """Add to the blocks' draws what reporting and prediction need, and any outcome's draws."""
    prepared = declared.prepared
    steps = prepared.preprocessing
    unit = prepared.statistics.columns.unit
    observations = observations_of(steps, unit)
    rows = RowReader.of(steps, unit, prepared.cohort).read(prepared.cohort.whole())
    blocks = list(posterior.blocks)
    for k in declared.own:
        noise = _latent_noise(blocks[k], observations[k], rows.values[k])
        blocks[k] = replace(blocks[k], latent_noise=noise)
    posterior = pseudo.with_ceilings(
        posterior.with_blocks(blocks), pseudo.ceilings(rows, observations)
    )
    if steps.predictors:
        slopes = _score_slopes(declared, posterior, sampled)
        posterior = replace(posterior, prior=replace(posterior.prior, slopes=slopes))
    state = replace(State.of(prepared, declared.structure, posterior, unit), n_chains=n_chains)
    state = with_effects(state, prepared)
    if declared.outcome is None:
        return state
    return outcome.with_posterior(state, _outcome(declared, declared.outcome, sampled))


def _score_slopes(declared: Declared, posterior: ParameterPosterior, sampled: Sampled) -> Array:
    """(draw, column, factor), from the aligned draws of the effects on the components."""
    design = declared.prepared.preprocessing.design
    slopes = np.zeros((posterior.n_draws, design.n_columns, posterior.rank))
    for group in declared.structure.groups:
        drawn = sampled[declared.names.on_scores(group)] * design.units(Role.PREDICTOR)[:, None]
        slopes[:, design.positions(Role.PREDICTOR), group.columns] = drawn
    return np.asarray(slopes @ posterior.change.mT)


def _with_design(
    block: BlockPosterior, declared: Declared, sampled: Sampled, k: int, unit: Array
) -> BlockPosterior:
    """With the draws of the slopes, the direct effects, the trend and the sites' effects."""
    design = declared.prepared.preprocessing.design
    names = declared.names
    on_terms = np.zeros((*block.precision.shape, len(design.terms)))
    on_terms[..., design.positions(Role.INTERCEPT)] = block.mean[..., :1]
    for name, role in ((names.slopes(k), Role.COVARIATE), (names.direct(k), Role.PREDICTOR)):
        if name in sampled:
            slopes = sampled[name].mT * design.units(role)
            on_terms[..., design.positions(role)] = slopes / unit[:, None]
    if names.effects(k) in sampled:
        effects = sampled[names.effects(k)].mT
        on_terms[..., design.positions(Role.TREND, Role.SITE)] = effects / unit[:, None]
    q = design.n_columns
    block = replace(block, mean=np.concatenate([on_terms[..., :q], block.mean[..., q:]], axis=-1))
    if not declared.study:
        return block
    terms = declared.study[k]
    sites = None
    if len(design.sites):
        sites = SiteEffects.at(on_terms[..., q:], *terms.site_prior(len(design.sites)))
    return replace(block, residuals=terms.residuals, sites=sites)


def _family_parameters(
    observation: Observation, names: Names, sampled: Sampled, k: int, n_draws: int
) -> Array:
    own = np.zeros((n_draws, len(observation.unit), observation.n_parameters))
    if not observation.shared.all():
        own[..., ~observation.shared] = sampled[names.own("unconstrained", k)]
    if observation.shared.any():
        own[..., observation.shared] = sampled[names.own("unconstrained_shared", k)][:, None]
    return own


def _latent_noise(block: BlockPosterior, observation: Observation, values: Array) -> Array:
    """At the draws' mean intercept and parameters."""
    average = block.averaged()
    level = average.mean[:, 0]
    eta = np.broadcast_to(level, values.shape)
    natural = observation.natural(average.own)
    curvature = observation.expected(values, eta, np.ones(eta.shape), natural)[2]
    typical = curvature.sum(axis=0) / np.isfinite(values).sum(axis=0)
    return averaging.latent_noise(observation, level, average.own, typical)


def _outcome(declared: Declared, terms: OutcomeTerms, sampled: Sampled) -> OutcomePosterior:
    """With the draws' means and spreads, which say where the outcome's signal lies."""
    groups = declared.structure.groups
    on_scores = [sampled[f"outcome_{declared.names.scores(group)}"] for group in groups]
    coefficients = np.concatenate([sampled["outcome_design"], *on_scores], axis=1)
    features = sampled["outcome_features"]
    likelihoods = tuple(
        terms.likelihood.at({name: sampled[name][i] for name in terms.likelihood.variables})
        for i in range(len(coefficients))
    )
    deviations = coefficients - coefficients.mean(axis=0)
    return OutcomePosterior(
        likelihood=terms.likelihood,
        mean=coefficients.mean(axis=0),
        covariance=np.einsum("dac,dbc->cab", deviations, deviations) / len(deviations),
        features=features.mean(axis=0),
        feature_variance=features.var(axis=0).mean(axis=0),
        floor=np.zeros(coefficients.shape[-1]),
        prior=terms.variance,
        power=np.array(terms.power),
        direct=np.zeros(features.shape[1:]),
        spread=terms.spread,
        draws=OutcomeDraws(coefficients, features, likelihoods),
    )
