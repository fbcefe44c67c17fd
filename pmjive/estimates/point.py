"""The maximum of the likelihood, with any sites and predictors, and a point estimate's state."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmjive.components.parameters import Parameters
from pmjive.components.structure import Structure
from pmjive.data.prepare import Prepared
from pmjive.data.preprocessing.design import Role
from pmjive.data.statistics.streamed import AnyStatistics
from pmjive.estimates.state import State
from pmjive.model.score_priors import ScorePrior
from pmjive.posterior.parameters import SiteEffects
from pmjive.solvers import at_sites, on_design, search
from pmjive.solvers.run import Report


class Maximum(NamedTuple):
    solution: search.Solution
    statistics: AnyStatistics  # of the data less any `terms`
    #: With sites, predictors or limits: the design's coefficients; and the fit with sites' priors.
    terms: at_sites.Terms | None = None
    earlier: State | None = None

    def state_at(
        self,
        prepared: Prepared,
        structure: Structure,
        parameters: Parameters,
        prior: ScorePrior | None = None,
    ) -> State:
        state = State.at(prepared, structure, parameters, prior)
        if self.terms is None:
            return state
        state = _with_terms(state, prepared, self.terms)
        return state if self.earlier is None else _in_units_of(state, self.earlier)


def maximum(
    prepared: Prepared,
    structure: Structure,
    earlier: State | None,
    init: str | Parameters | None,
    options: search.Options,
    rng: np.random.Generator,
    report: Report,
) -> Maximum:
    """A model with sites takes their noise scales from an `earlier` fit."""
    by_block = np.ones((len(prepared.names), 1))
    if earlier is None or not prepared.cohort.n_sites:
        earlier = None
    else:
        prepared.check_sites()
        by_block = np.array([block.residuals.site_noise for block in earlier.posterior.blocks])
    if prepared.preprocessing.predictors or prepared.preprocessing.censored:
        given = prepared, structure, by_block, init, options, rng, report
        solution, terms = on_design.maximise(*given)
        return Maximum(solution, prepared.statistics, terms, earlier)
    if earlier is None:
        solution = search.maximise(prepared.statistics, structure, init, options, rng, report)
        return Maximum(solution, prepared.statistics)
    site_noise = by_block[prepared.preprocessing.block].T
    solved = at_sites.maximise(prepared, structure, site_noise, init, options, rng, report)
    return Maximum(solved.solution, solved.statistics, solved.terms, earlier)


def _with_terms(state: State, prepared: Prepared, terms: at_sites.Terms) -> State:
    """With the intercepts, the slopes, any sites' effects, and any effects on the scores."""
    design = state.preprocessing.design
    sizes = np.array(state.site_sizes or [1])
    intercepts = terms.effects @ (sizes / sizes.sum())
    effects = (terms.effects - intercepts[:, None]) * (sizes > 0)
    blocks = []
    for block, part in zip(state.posterior.blocks, state.preprocessing.slices, strict=True):
        mean = block.mean.copy()
        mean[:, 0] += intercepts[part]
        mean[:, design.positions(Role.COVARIATE)] = terms.slopes[part]
        sites = SiteEffects.at(effects[part], 0 * effects[part], 0.0) if state.site_sizes else None
        level = prepared.mean_of(mean, None if sites is None else sites.mean)
        blocks.append(replace(block, mean=mean, sites=sites, level=level))
    posterior = state.posterior.with_blocks(blocks)
    if terms.through_scores is not None:  # which no rotation of the loadings has changed
        unit = prepared.statistics.columns.unit[:, None]
        loadings = posterior.factor_loadings() / unit
        slopes = np.zeros((posterior.n_terms, posterior.rank))
        on_scores = np.linalg.lstsq(loadings, terms.through_scores / unit)[0]
        slopes[design.positions(Role.PREDICTOR)] = on_scores.T
        posterior = replace(posterior, prior=replace(posterior.prior, slopes=slopes))
    return replace(state, posterior=posterior)


def _in_units_of(state: State, earlier: State) -> State:
    """In the `earlier` fit's units, and with its prior for the effects of sites that are new."""
    unit = earlier.unit
    blocks = []
    for k, part in enumerate(state.preprocessing.slices):
        block = state.posterior.blocks[k]
        known = earlier.posterior.blocks[k]
        effects = block.need_sites().mean / unit[part, None]
        blocks.append(
            replace(
                block,
                mean=block.mean / unit[part, None],
                precision=block.precision * unit[part] ** 2,
                residuals=known.residuals,
                sites=SiteEffects.at(effects, 0 * effects, known.need_sites().prior_variance),
            )
        )
    posterior = state.posterior.with_blocks(blocks)
    # The shifts lie along the earlier fit's loadings, and are projected onto these.
    projection = np.linalg.lstsq(posterior.factor_loadings(), earlier.posterior.factor_loadings())[
        0
    ]
    shift = projection @ np.asarray(earlier.posterior.prior.site_shift) @ projection.T
    posterior = replace(posterior, prior=replace(posterior.prior, site_shift=shift))
    return replace(state, posterior=posterior, unit=unit)
