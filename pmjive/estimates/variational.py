"""A variational posterior in the user's terms: parameters, their spreads and the learnt priors."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from pmjive.data.prepare import Prepared
from pmjive.data.preprocessing.design import Role
from pmjive.estimates.state import State
from pmjive.model import averaging
from pmjive.model.loading_priors import (
    GroupLoadings,
    SparseLoadingPrior,
    learn_point_normal,
    point_normal,
)
from pmjive.model.names import Names
from pmjive.model.observation import observations_of
from pmjive.model.outcome_terms import OutcomeTerms
from pmjive.model.priors import LearntPriors
from pmjive.model.study_terms import StudyTerms
from pmjive.posterior.parameters import BlockPosterior, Widening
from pmjive.solvers.variational.solve import VariationalSolution
from pmjive.support.types import Array

# Steps of the EM for the point-normal prior of a dense fit's loadings.
_PRIOR_STEPS = 30


def state_of(prepared: Prepared, solution: VariationalSolution) -> State:
    """With the subjects yet to be scored."""
    unit = prepared.statistics.columns.unit
    blocks = []
    for k, observation in enumerate(observations_of(prepared.preprocessing, unit)):
        block = solution.posterior.blocks[k]
        if observation.gaussian:
            level = prepared.mean_of(block.mean, None if block.sites is None else block.sites.mean)
            widening = _widening(block, prepared, k, solution.structure.mask[k].sum())
            blocks.append(replace(block, level=level * observation.unit, widening=widening))
        else:
            typical = block.mean[:, 0], block.own, solution.curvature[k]
            blocks.append(
                replace(block, latent_noise=averaging.latent_noise(observation, *typical))
            )
    state = State.of(prepared, solution.structure, solution.posterior.with_blocks(blocks), unit)
    return replace(state, sharing=solution.sharing, max_rank=solution.max_rank)


def _widening(block: BlockPosterior, prepared: Prepared, k: int, rank: int) -> Widening:
    """Add to Gaussian predictions what a posterior of independent scores and loadings leaves out.

    In a block of n subjects with r components and q covariate terms, a new subject's scores lie
    further out than the fitted ones', by ``1 + r / (n - q)`` in variance, as in a regression. The
    slopes also took up the fitted scores' chance regression on the covariates, which inflates the
    variance that comes from a new subject's scores by ``n / (n - q)``.

    A feature's scale was estimated from its own values, so its predictions follow Student's t; the
    normal distribution is widened to have the same 90% interval.
    """
    n = prepared.statistics.block_sizes[k]
    q = prepared.n_terms - 1
    counts = prepared.statistics.counts[prepared.preprocessing.slices[k]]
    student = (special.stdtrit(np.maximum(counts - q - 1, 1), 0.95) / special.ndtri(0.95)) ** 2
    return Widening(
        linear_predictor=student * (1 + rank / max(n - q, 1)),
        scores=n / max(n - q, 1),
        noise=student / (block.precision * block.noise_variance),
    )


def loadings_sd(state: State) -> Array:
    """(feature, component).

    The posterior takes scores and loadings as independent, and so leaves out what they do together:
    a component's size is known only as well as a variance is, which adds ``w**2 / (2 n)``, and it
    can take on a little of any component whose blocks are among its own, which adds that one's
    ``w**2 / n``. A sparse fit's zeros rule out the second. n is from `effective_sizes`.
    """
    posterior = state.posterior.of_components()
    mask = state.structure.mask
    q = posterior.n_terms
    nested = (mask.T * 1.0) @ ~mask == 0  # the row's blocks are among the column's
    mixing = (nested & ~nested.T) * (not posterior.sparse) + np.eye(len(nested)) / 2
    sizes = effective_sizes(state)
    spreads = []
    for k, (block, observation) in enumerate(
        zip(posterior.blocks, state.observations, strict=True)
    ):
        variance = block.variance[:, q:] + block.mean[:, q:] ** 2 @ mixing / sizes[k]
        spreads.append(np.sqrt(variance) * observation.unit[:, None] * mask[k])
    return np.concatenate(spreads)


def effective_sizes(state: State) -> Array:
    """(block, component): the independent rows that would tell as much of its variance.

    With m rows a person, the rows are divided by the design effect ``1 + (m - 1) r**2``, for the
    share r of a component that lasts in a person.
    """
    lasting = 1 - state.score_prior.shares[-1]
    n_rows = np.array(state.block_sizes)[:, None]
    rows_a_person = n_rows / np.array(state.block_people)[:, None]
    return np.asarray(n_rows / (1 + (rows_a_person - 1) * lasting**2))


def false_sign_rate(state: State) -> Array:
    """(feature, component): the probability of being zero or of the other sign (Stephens, 2017).

    A dense fit's own prior has no zeros. So the point-normal prior is learnt afterwards, for each
    component in each block, from the loadings over their standard deviations.
    """
    posterior = state.posterior
    slices = state.preprocessing.slices
    rates = np.ones(state.parameters.loadings.shape)
    if posterior.sparse:
        for k, block in enumerate(posterior.blocks):
            of_loadings = np.asarray(block.false_sign)[:, posterior.n_terms :]
            rates[slices[k], posterior.factors_of(k)] = of_loadings
        return rates @ np.abs(posterior.change)
    deviates = state.parameters.loadings / np.maximum(loadings_sd(state), 1e-300)
    for k, c in np.argwhere(state.structure.mask):
        z = deviates[slices[k], c]
        likelihood = z, np.ones(len(z))
        prior = learn_point_normal(*likelihood, 0.5, max(z @ z / len(z), 1), _PRIOR_STEPS)
        rates[slices[k], c] = point_normal(*likelihood, *prior).false_sign
    return rates


def priors(state: State) -> LearntPriors:
    posterior = state.posterior
    structure = state.structure
    q = posterior.n_terms
    safe_names = Names(structure).blocks
    mixed = bool(np.count_nonzero(posterior.change) > posterior.rank)
    loadings: dict[Any, Any] = {}
    for k, (name, block) in enumerate(zip(structure.names, posterior.blocks, strict=True)):
        for group in structure.groups_of(k):
            change = posterior.change[posterior.factors_of(k), group.columns]
            slab = None
            if isinstance(block.prior, SparseLoadingPrior):
                slab = block.prior.slab[q:] @ np.abs(change)
            weights = np.sqrt(block.prior.variance[q:, None]) * change
            loadings[group.label, name] = GroupLoadings(safe_names[k], weights, mixed, slab)
    outcome = None
    if state.outcome is not None:
        learnt = state.outcome
        outcome = OutcomeTerms(
            learnt.likelihood, learnt.prior, float(learnt.power), learnt.spread, state.model_noise
        )
    blocks = zip(structure.names, posterior.blocks, strict=True)
    has_design = bool(state.preprocessing.design.arguments)
    return LearntPriors(
        loadings=loadings,
        noise={name: block.noise_prior for name, block in blocks},
        scores=state.score_prior,
        study=tuple(_study_terms(state, block) for block in posterior.blocks if has_design),
        outcome=outcome,
        direct=tuple(x.direct_prior for x in posterior.blocks if x.direct is not None),
    )


def _study_terms(state: State, block: BlockPosterior) -> StudyTerms:
    variance = block.prior.variance[state.preprocessing.design.positions(Role.TREND)]
    centre = np.zeros((len(variance), len(block.mean)))
    if block.sites is not None:
        centre = np.vstack([centre, block.sites.prior_mean.T])
        variance = np.append(variance, np.full(len(block.sites.axes), block.sites.prior_variance))
    return StudyTerms(centre, variance, block.residuals)


def design_variables(state: State) -> dict[str, Array]:
    """A fit's values of the PyMC variables for the design's terms and the families' parameters."""
    design = state.preprocessing.design
    names = Names(state.structure)
    values = {}
    predictors = design.positions(Role.PREDICTOR)
    units = design.units(Role.PREDICTOR)[:, None]
    if state.effects is not None:
        for group in state.structure.groups:
            values[names.on_scores(group)] = state.effects.estimate[:, group.columns] / units
    for k, observation in enumerate(state.observations):
        block = state.posterior.blocks[k]
        on_terms = block.on_terms(design.n_columns).T * observation.unit
        slopes = on_terms[design.positions(Role.COVARIATE)]
        values[names.mean(k)] = on_terms[0]
        values[names.slopes(k)] = slopes / design.units(Role.COVARIATE)[:, None]
        values[names.direct(k)] = on_terms[predictors] / units
        values[names.effects(k)] = on_terms[design.positions(Role.TREND, Role.SITE)]
        values[names.own("unconstrained", k)] = block.own[:, ~observation.shared]
        values[names.own("unconstrained_shared", k)] = block.own[0, observation.shared]
    return values
