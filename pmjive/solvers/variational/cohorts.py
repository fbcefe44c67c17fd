"""A whole variational fit of a study with people or sites.

Conditioning on whole people is too slow for a search of hundreds of iterations. So the factors are
first sought among rows that have been made nearly independent, and the model itself then prunes
them and learns everything else.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from pmjive.components.structure import Structure
from pmjive.data.prepare import Prepared, prepare_like
from pmjive.data.preprocessing.covariates import Covariate
from pmjive.model import constants
from pmjive.model.level_priors import RepeatedScores, Residuals
from pmjive.model.loading_priors import SparseLoadingPrior
from pmjive.posterior import sites
from pmjive.posterior.panel import Panel
from pmjive.posterior.panel_sweep import sweep
from pmjive.posterior.parameters import ParameterPosterior
from pmjive.posterior.pseudo import Subjects, Table
from pmjive.solvers.run import Report
from pmjive.solvers.variational import levels, sharing
from pmjive.solvers.variational.ascent import Step
from pmjive.solvers.variational.family_sources import WithFamilies
from pmjive.solvers.variational.inputs import Inputs
from pmjive.solvers.variational.panel_ascent import PanelAscent, PanelSource
from pmjive.solvers.variational.search import Search
from pmjive.solvers.variational.sharing import Sharing
from pmjive.solvers.variational.solve import Options, Solution, Solver
from pmjive.solvers.variational.sources import Source
from pmjive.support.types import Array


class _Strangers(Inputs):
    """A panel's rows as if they were independent, with the trend and the sites as covariates."""

    def __init__(self, prepared: Prepared) -> None:
        super().__init__(prepared)
        self.panel = Panel(self.steps, self.observations, prepared.cohort)
        self.terms = np.r_[self.terms, [constants.SLOPE_SD**2] * len(self.panel.study.terms)]

    @cached_property
    def table(self) -> Table:
        return self.panel.table

    @cached_property
    def source(self) -> Source:
        return WithFamilies(Subjects(self.table, self.observations))


class CohortSolver(Solver):
    def __init__(self, prepared: Prepared, options: Options, report: Report) -> None:
        inputs = _Strangers(prepared)
        super().__init__(prepared, options, report, inputs)
        self.panel, self.source = inputs.panel, PanelSource(inputs.panel)
        q, study = len(inputs.terms), self.panel.study
        self.sites = np.arange(q - len(study.sites), q)
        trend = slice(len(prepared.preprocessing.term_units), q - len(study.sites))
        self.exact = PanelAscent(**vars(replace(self.ascent, trace=[])), trend=trend)

    def solve(self, structure: Structure | None, start: ParameterPosterior | None) -> Solution:
        """Prune under independent scores; then learn their correlations, and the sites' prior."""
        self.panel.n_nodes, tests = 3, None
        if start is None:
            posterior, tests = self._start(structure)
            posterior = self._with_priors(self._independent(posterior, prune=tests is not None))
        else:
            posterior = self.panel.table.with_ceilings(start, self.inputs.observations)
            self.panel.settle(posterior, constants.SETTLED, constants.SEARCH_ITERATIONS)
            if _has_correlations(posterior):
                posterior = self._correlated(posterior).following
        self.exact.learning = not _has_correlations(posterior)
        if len(self.sites):
            posterior = self._with_site_prior(posterior)
        self.panel.n_nodes = constants.NODES
        posterior = self._run(posterior, self.tol).posterior
        converged = self.exact.converged
        if (larger := self._restricted(posterior)) is not posterior:
            posterior = self._run(larger, self.tol, 1).posterior
        found = self._finished(posterior, None if start is None else structure, tests)
        return replace(
            found, trace=np.array(self.exact.trace), converged=converged, subjects=self.panel
        )

    def _run(
        self, start: ParameterPosterior, tol: float, limit: int = 10**9, goal: float | None = None
    ) -> Step:
        return self.exact.run(self.source, start, tol, limit, goal=goal)  # type: ignore[arg-type]

    def _independent(self, posterior: ParameterPosterior, prune: bool) -> Step:
        """A rough fit with independent scores."""
        if not prune:
            return self._run(posterior, self.rough, constants.SEARCH_ITERATIONS)
        degrees = self.source.block_sizes - posterior.n_terms
        given = self.source, degrees, self.limits, posterior.rank, self.rough
        search = Search(self.exact, *given)  # type: ignore[arg-type]
        return search.prune(search.run(posterior, prune=search.alive).following)

    def _with_priors(self, step: Step) -> ParameterPosterior:
        """Correlate the scores, if that is worth it.

        One group's scores may be correlated too, since no rotation makes them independent at
        every level at once.
        """
        if step.following.sparse or step.following.rank < 2:
            return step.following
        undo = self.source.checkpoint()
        goal = step.elbo + constants.WORTH
        trial = self._correlated(step.following, goal)
        if trial.objective > goal:
            return trial.following
        undo()
        return step.following

    def _start(
        self, structure: Structure | None
    ) -> tuple[ParameterPosterior, list[Sharing] | None]:
        """The pilot's factors; and the tests of sharing, unless the structure is given."""
        table, study, person = self.panel.table, self.panel.study, self.panel.visits.person
        empty = self._without_factors()
        residuals, tests = self.inputs.source.residuals(empty), None
        values = [
            np.where(there, x, np.nan)
            for there, x in zip(self.panel.present, residuals, strict=True)
        ]
        pilot = self._pilot([_decorrelated(x, person) for x in values])
        if structure is not None:
            found = pilot.at(structure, pilot._without_factors())
        else:
            if study.repeated:
                tests = levels.by_level(
                    residuals, table.has, table.design, person, self.options.seed
                )
            else:
                degrees = table.has.sum(axis=0) - pilot.prepared.n_terms
                scores = list(map(sharing.principal_scores, residuals, degrees))
                tests = sharing.pairwise(scores, table.has, table.design, seed=self.options.seed)
            found = pilot.learn(pilot._without_factors(), tests)
        self.notes += pilot.notes
        return self._widened(empty, found, pilot), tests

    def _pilot(self, values: list[Array]) -> Solver:
        """A solver of Gaussian blocks with these values, and with the design for covariates."""
        design, prepared = self.panel.table.design, self.prepared
        cohort = replace(
            prepared.cohort,
            features=tuple(prepared.preprocessing.features),
            matrices=tuple(values),
            positions=(None,) * len(values),
            design=design,
            offsets=None,
            visits=None,
        )
        terms = tuple(Covariate(i) for i in range(1, design.shape[1]))
        steps = replace(
            prepared.preprocessing,
            encoding=terms,
            scaled=False,
            codings={},
            study=None,
            outcome=None,
        )
        return Solver(
            prepare_like(cohort, steps, ("pooled",) * len(values)), self.options, self.ascent.report
        )

    def _widened(
        self, empty: ParameterPosterior, found: ParameterPosterior, pilot: Solver
    ) -> ParameterPosterior:
        """The fit without factors, with the pilot's loadings, and every level's share the same."""
        q, steps, blocks = empty.n_terms, pilot.prepared.preprocessing, []
        n_levels, n_sites = len(self.panel.study.levels), len(self.sites)
        for k, (block, other) in enumerate(zip(empty.blocks, found.blocks, strict=True)):
            kept, rank = steps.kept[steps.all_slices[k]], len(other.columns) - q
            unit = np.sqrt(self.source.block_sizes[k] / block.information[kept])
            unit = (unit * pilot.inputs.unit[steps.slices[k]])[:, None]
            loadings, spread = np.zeros((2, len(kept), rank))
            loadings[kept], spread[kept] = other.mean[:, q:] * unit, other.variance[:, q:] * unit**2
            variance = np.r_[block.prior.variance, other.prior.variance[q:] * np.mean(unit**2)]
            axes = np.eye(q + rank)
            axes[:q, :q] = block.axes
            precision = block.precision.copy()
            if self.inputs.observations[k].gaussian:
                precision[kept] = other.precision / unit[:, 0] ** 2
            prior = replace(other.prior, variance=variance)
            if isinstance(prior, SparseLoadingPrior):
                prior = replace(prior, slab=np.r_[np.ones(q), prior.slab[q:]])
            blocks.append(
                replace(
                    block,
                    columns=other.columns,
                    mean=np.hstack([block.mean, loadings]),
                    axes=axes,
                    spread=np.hstack([block.spread, spread]),
                    precision=precision,
                    prior=prior,
                    residuals=Residuals.start(len(kept), n_levels - 1, n_sites),
                )
            )
        equal = np.tile(np.eye(found.rank) / n_levels, (n_levels, 1, 1))
        return ParameterPosterior(tuple(blocks), q, RepeatedScores.of_levels(equal))

    def _correlated(self, posterior: ParameterPosterior, goal: float | None = None) -> Step:
        """Learn each level's correlations, which then stay as they are."""
        assert isinstance(posterior.prior, RepeatedScores)
        prior = posterior.prior.correlated(
            self._sizes(posterior, self.inputs.source), posterior.mask
        )
        step = self._run(
            replace(posterior, prior=prior),
            constants.TOLERANCE,
            constants.CORRELATION_ITERATIONS,
            goal,
        )
        fixed = replace(step.following.prior, learners=(), penalty=0.0)  # type: ignore[call-arg]
        return step._replace(following=replace(step.following, prior=fixed))

    def _with_site_prior(self, posterior: ParameterPosterior) -> ParameterPosterior:
        """Until now the sites' effects were as free as a covariate's."""
        sums, sizes = sweep(self.panel, posterior).blocks, self.panel.people_by_site
        return sites.with_prior(
            posterior, sites.evidence(posterior, sums, self.sites, sizes), self.sites
        )


def _has_correlations(posterior: ParameterPosterior) -> bool:
    assert isinstance(posterior.prior, RepeatedScores)
    return bool(np.triu(posterior.prior.levels, 1).any())


def _decorrelated(values: Array, person: Array) -> Array:
    """Take from each value a part of its person's mean (Fuller and Battese, 1973).

    That part, ``1 - 1 / sqrt(1 + n rho)`` for n visits, makes rows independent if people's levels
    have rho times the variance of their visits. The block's rho is its features' median, by
    moments.
    """
    groups = pd.DataFrame(values).groupby(person)
    means, sizes = groups.transform("mean").to_numpy(), groups.transform("count").to_numpy()
    degrees = np.nansum(1 - 1 / (sizes + 0 * values), axis=0)
    if not (repeated := degrees > 0).any():
        return values
    within = np.nansum(np.square(values - means), axis=0)[repeated] / degrees[repeated]
    total = np.nanvar(values[:, repeated], axis=0)
    rho = max(float(np.median(total / np.maximum(within, 1e-12))) - 1, 0)
    found: Array = values - means * (1 - 1 / np.sqrt(1 + sizes * rho)) * repeated
    return found
