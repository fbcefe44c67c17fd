"""The maximum of the likelihood, with or without sites, and the state of a point estimate."""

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
from pmjive.solvers import at_sites, search
from pmjive.solvers.run import Report


class Maximum(NamedTuple):
    solution: search.Solution
    statistics: AnyStatistics  # of the data less any `terms`
    #: With sites: their effects and the covariates' slopes, and the fit that lends their priors.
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
        if self.terms is None or self.earlier is None:
            return state
        return _with_sites(state, prepared, self.terms, self.earlier)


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
    if earlier is None or not prepared.cohort.n_sites:
        solution = search.maximise(prepared.statistics, structure, init, options, rng, report)
        return Maximum(solution, prepared.statistics)
    prepared.check_sites()
    by_block = np.array([block.residuals.site_noise for block in earlier.posterior.blocks])
    site_noise = by_block[prepared.preprocessing.block].T
    solved = at_sites.maximise(prepared, structure, site_noise, init, options, rng, report)
    return Maximum(solved.solution, solved.statistics, solved.terms, earlier)


def _with_sites(state: State, prepared: Prepared, terms: at_sites.Terms, earlier: State) -> State:
    """In the `earlier` fit's units, and with its prior for the effects of sites that are new."""
    design = state.preprocessing.design
    unit = earlier.unit
    sizes = np.array(state.site_sizes)
    intercepts = terms.effects @ (sizes / sizes.sum())
    effects = (terms.effects - intercepts[:, None]) * (sizes > 0)
    blocks = []
    for k, part in enumerate(state.preprocessing.slices):
        block = state.posterior.blocks[k]
        known = earlier.posterior.blocks[k]
        assert known.sites is not None
        mean = block.mean.copy()
        mean[:, 0] += intercepts[part]
        mean[:, design.positions(Role.COVARIATE)] = terms.slopes[part]
        level = prepared.mean_of(mean, effects[part])
        sites = SiteEffects.at(
            effects[part] / unit[part, None], 0 * effects[part], known.sites.prior_variance
        )
        blocks.append(
            replace(
                block,
                mean=mean / unit[part, None],
                precision=block.precision * unit[part] ** 2,
                residuals=known.residuals,
                sites=sites,
                level=level,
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
