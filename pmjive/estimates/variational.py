"""A variational posterior in the user's terms: parameters, their spreads and the learnt priors."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from pmjive.components.parameters import Parameters
from pmjive.data.prepare import Prepared
from pmjive.estimates.state import State
from pmjive.model import averaging
from pmjive.model.level_priors import RepeatedScores
from pmjive.model.loading_priors import GroupLoadings, learn_point_normal, point_normal
from pmjive.model.names import Names
from pmjive.model.observation import observations_of
from pmjive.model.outcome_terms import OutcomeTerms
from pmjive.model.priors import LearntPriors
from pmjive.model.study_terms import StudyTerms
from pmjive.posterior.panel import Panel
from pmjive.posterior.parameters import ParameterPosterior
from pmjive.solvers.variational.solve import Solution
from pmjive.support.types import Array


def state_of(prepared: Prepared, found: Solution) -> State:
    """With the subjects yet to be scored."""
    posterior = _with_leverage(found.posterior, prepared, found.structure.mask.sum(axis=1))
    state = State.of(prepared, found.structure, means(found, prepared))
    unit = prepared.statistics.columns.unit
    return replace(state, fitted=posterior, unit=unit, sharing=found.sharing)


def means(solution: Solution, prepared: Prepared) -> Parameters:
    """A Gaussian block's mean is that at the average covariates, and 0 if nothing is missing."""
    steps, statistics, parts = prepared.preprocessing, prepared.statistics, []
    posterior = solution.posterior.of_components()
    average = prepared.cohort.design.mean(axis=0) / steps.term_units
    if steps.study is not None:
        average = np.r_[average, steps.study.design(prepared.cohort.need_visits()).mean(axis=0)]
    for k, each in enumerate(observations_of(steps, statistics.columns.unit)):
        block, q = posterior.blocks[k], posterior.n_terms
        if each.gaussian:
            level = block.mean[:, :q] @ average * (not statistics.complete or bool(steps.study))
            noise = block.noise_variance * each.unit**2
        else:
            level = block.mean[:, 0]
            total = block.information
            if isinstance(solution.subjects, Panel):  # where that has the personal residuals in it
                total = solution.subjects.weights[k].sum(axis=0)
            curvature = total / statistics.counts[steps.slices[k]]
            noise = averaging.latent_noise(each, level, block.own, curvature)
        noise = block.whole_noise(noise, each, prepared.site_sizes)
        parts.append((block.mean[:, q:] * each.unit[:, None], noise, level * each.unit))
    return Parameters(*map(np.concatenate, zip(*parts, strict=True)))


def _with_leverage(
    posterior: ParameterPosterior, prepared: Prepared, ranks: Array
) -> ParameterPosterior:
    """Add to Gaussian predictions what a posterior of independent scores and loadings leaves out.

    In a block of n subjects with r components and q covariate terms, a new subject's scores lie
    further out than the fitted ones', by ``1 + r / (n - q)`` in variance, as in a regression. The
    slopes also took up the fitted scores' chance regression on the covariates, which inflates the
    variance that comes from a new subject's scores by ``n / (n - q)``.

    A feature's scale was estimated from its own values, so its predictions follow Student's t; the
    normal distribution is widened to have the same 90% interval.
    """
    steps, statistics = prepared.preprocessing, prepared.statistics
    q, blocks = prepared.n_terms - 1, []
    for k, (block, n) in enumerate(zip(posterior.blocks, statistics.block_sizes, strict=True)):
        degrees = np.maximum(statistics.counts[steps.slices[k]] - q - 1, 1)
        student = (special.stdtrit(degrees, 0.95) / special.ndtri(0.95)) ** 2
        leverage, inflation = student * (1 + ranks[k] / max(n - q, 1)), n / max(n - q, 1)
        widening = student / (block.precision * block.noise_variance)
        widened = replace(block, leverage=leverage, inflation=inflation, widening=widening)
        blocks.append(block if k in steps.codings else widened)
    return posterior.with_blocks(blocks)


def loadings_sd(state: State) -> Array:
    """(feature, component).

    The posterior takes scores and loadings as independent, and so leaves out what they do together:
    a component's size is known only as well as a variance is, which adds ``w**2 / (2 n)``, and it
    can take on a little of any component whose blocks are among its own, which adds that one's
    ``w**2 / n``. A sparse fit's zeros rule out the second. With m rows a person, n is divided by
    the design effect ``1 + (m - 1) r**2``, for the share r of a component that lasts in a person.
    """
    posterior, mask = state.posterior, state.structure.mask
    q, found = posterior.n_terms, []
    inside = ((mask.T * 1.0) @ ~mask == 0) * 1.0  # the row's blocks are among the column's
    inside = inside * (1 - inside.T) * (not posterior.sparse) + np.eye(len(inside)) / 2
    for k, (block, each) in enumerate(zip(posterior.blocks, state.observations, strict=True)):
        n: Any = state.block_sizes[k]
        if isinstance(prior := posterior.prior, RepeatedScores):
            n = n / (1 + (n / state.block_people[k] - 1) * (1 - prior.shares[-1]) ** 2)
        variance = block.variance[:, q:] + block.mean[:, q:] ** 2 @ inside / n
        found.append(np.sqrt(variance) * each.unit[:, None] * mask[k])
    return np.concatenate(found)


def false_sign_rate(state: State) -> Array:
    """(feature, component): the probability of being zero or of the other sign (Stephens, 2017).

    A dense fit's own prior has no zeros. So the point-normal prior is learnt afterwards, for each
    component in each block, from the loadings over their standard deviations.
    """
    fitted, slices = state.need_fitted(), state.preprocessing.slices
    rates = np.ones(state.parameters.loadings.shape)
    if fitted.sparse:
        q = fitted.n_terms
        for block, part in zip(fitted.blocks, slices, strict=True):
            rates[part, block.columns[q:] - q] = np.asarray(block.false_sign)[:, q:]
        return rates @ np.abs(fitted.change)
    deviates = state.parameters.loadings / np.maximum(loadings_sd(state), 1e-300)
    for k, c in np.argwhere(state.structure.mask):
        terms = (z := deviates[slices[k], c]), np.ones(len(z))
        prior = learn_point_normal(*terms, 0.5, max(z @ z / len(z), 1), 30)
        rates[slices[k], c] = point_normal(*terms, *prior)[2]
    return rates


def priors(state: State) -> LearntPriors:
    fitted, structure, loadings = state.need_fitted(), state.structure, dict[Any, Any]()
    safe = Names(structure).blocks
    q, mixed = fitted.n_terms, np.count_nonzero(fitted.change) > fitted.rank
    for k, (name, block) in enumerate(zip(structure.names, fitted.blocks, strict=True)):
        for group in structure.groups_of(k):
            weights = fitted.change[block.columns[q:] - q, group.columns]
            slab = block.prior.slab[q:] @ np.abs(weights) if fitted.sparse else None  # type: ignore[attr-defined]
            weights = np.sqrt(block.prior.variance[q:, None]) * weights
            loadings[group.label, name] = GroupLoadings(safe[k], weights, bool(mixed), slab)
    noise = {name: x.noise_prior for name, x in zip(structure.names, fitted.blocks, strict=True)}
    outcome = None
    if state.outcome is not None:
        learnt = state.outcome
        outcome = OutcomeTerms(
            learnt.likelihood, learnt.prior, float(learnt.power), learnt.spread, state.model_noise
        )
    first, study = len(state.preprocessing.term_units), []
    for x in fitted.blocks if state.preprocessing.study else ():
        centre = np.zeros((q - first, len(x.mean)))
        if x.site_centre is not None:
            centre[-x.site_centre.shape[1] :] = x.site_centre.T
        study.append(StudyTerms(centre, x.prior.variance[first:q], x.residuals))
    return LearntPriors(
        loadings=loadings,
        noise=noise,
        scores=state.posterior.prior,
        study=tuple(study),
        outcome=outcome,
    )


def design_variables(state: State) -> dict[str, Array]:
    """The values of the PyMC variables for the design's terms and the families' own parameters."""
    posterior, steps = state.posterior, state.preprocessing
    names, found = Names(state.structure), {}
    for k, (block, each) in enumerate(zip(posterior.blocks, state.observations, strict=True)):
        slopes = block.mean[:, 1 : len(steps.term_units)].T * each.unit
        found[names.slopes(k)] = slopes / steps.term_units[1:, None]
        found[names.own("effects", k)] = (
            block.mean[:, len(steps.term_units) : posterior.n_terms].T * each.unit
        )
        if steps.study is not None:
            found[names.mean(k)] = block.mean[:, 0] * each.unit
        found[names.own("unconstrained", k)] = block.own[:, ~each.shared]
        found[names.own("unconstrained_shared", k)] = block.own[0, each.shared]
    return found
