"""A whole variational fit, stage by stage."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pmjive.components import naming
from pmjive.components.structure import Structure
from pmjive.data.prepare import Prepared
from pmjive.data.preprocessing.design import Role
from pmjive.data.subjects import overlap
from pmjive.engine import sites
from pmjive.engine.data import Data
from pmjive.engine.score_regression import ScoreRegression
from pmjive.engine.units import Request
from pmjive.model import constants
from pmjive.posterior.parameters import ParameterPosterior
from pmjive.solvers.run import Report
from pmjive.solvers.variational import components, effects, growth, sharing, untying
from pmjive.solvers.variational.ascent import Ascent, Step
from pmjive.solvers.variational.inputs import Inputs
from pmjive.solvers.variational.passes import Passes
from pmjive.solvers.variational.rotation import to_sparse
from pmjive.solvers.variational.search import Search
from pmjive.solvers.variational.sharing import Sharing
from pmjive.support import memory
from pmjive.support.types import Array


@dataclass(frozen=True)
class VariationalOptions:
    sparse: bool = False
    max_rank: int | None = None
    tol: float | None = None
    max_iter: int = 10_000
    seed: int = 0  # of the test of sharing
    #: Whether the start's priors on the loadings, the noise and the scores are to stay.
    hold_priors: bool = False
    block_limits: tuple[int, ...] | None = None  # the most components in each block


@dataclass(frozen=True, eq=False)
class VariationalSolution:
    posterior: ParameterPosterior  # its components are those of the structure, in order
    structure: Structure
    trace: Array
    converged: bool
    #: The fit's units, with its pseudo-observations, if they are all of the cohort's rows.
    data: Data | None
    #: By block of another family: each feature's mean curvature, that of its pseudo-observations.
    curvature: dict[int, Array]
    sharing: tuple[Sharing, ...] | None = None  # None where the structure was given
    notes: list[str] = field(default_factory=list)  # limits that were met
    max_rank: int | None = None  # the user's


class Solver:
    def __init__(self, prepared: Prepared, options: VariationalOptions, report: Report) -> None:
        self.prepared = prepared
        self.options = options
        self.inputs = Inputs(prepared)
        self.notes: list[str] = []
        steps = prepared.preprocessing
        counts = prepared.statistics.counts
        unit = self.inputs.unit
        gaussian = ~np.isin(steps.block, list(steps.codings))
        noise = prepared.noise
        if options.hold_priors:  # pooling is the learning of a prior
            noise = tuple("diagonal" if model == "pooled" else model for model in noise)
        # Whatever a learnt prior took from the trend would be left in the scores' mean, and so
        # would pass into the predictors' effects.
        shrunk = () if steps.predictors else (Role.TREND,)
        self.ascent = Ascent(
            noise=noise,
            units=[unit[part] for part in steps.slices],
            trend=steps.design.positions(*shrunk),
            max_iter=options.max_iter,
            report=report,
            offset=-float(counts[gaussian] @ np.log(unit[gaussian])),
        )
        self.tol_of_cells = constants.TOLERANCE_PER_CELL * counts.sum()
        widths = np.array(steps.n_features)
        most = prepared.statistics.block_sizes - self.inputs.lost_degrees - 1
        self.limits = np.where(widths == 1, most, np.minimum(widths - 1, most)).clip(0)
        if options.block_limits is not None:
            self.limits = np.minimum(self.limits, options.block_limits)

    def rough_tol(self, passes: Passes) -> float:
        """For the stages that only compare structures."""
        sampled = passes.n_rows / self.prepared.statistics.n_subjects
        return constants.ROUGHNESS * (constants.TOLERANCE + sampled * self.tol_of_cells)

    def without_factors(self, passes: Passes) -> ParameterPosterior:
        steps = self.prepared.preprocessing
        limit = 1 if steps.summarisable and steps.is_removed else constants.SEARCH_ITERATIONS
        return self.ascent.run(passes, self.inputs.start(), self.rough_tol(passes), limit).following

    def at(self, structure: Structure) -> Step:
        """A rough fit with independent scores, from the maximum of the likelihood."""
        quick = self.inputs.quick
        posterior = self.without_factors(quick)
        if structure.rank:
            residuals = self.inputs.residuals(quick, posterior)
            scores = self.inputs.likeliest_scores(residuals, structure)
            posterior = growth.widened(posterior, residuals, scores).masked(structure.mask)
        return self.ascent.run(quick, posterior, self.rough_tol(quick))

    def test(self, without_factors: ParameterPosterior) -> list[Sharing]:
        sample = self.inputs.sample
        has = sample.has
        residuals = self.inputs.residuals(self.inputs.quick, without_factors)
        degrees = has.sum(axis=0) - self.inputs.lost_degrees
        scores = list(map(sharing.principal_scores, residuals, degrees))
        return sharing.pairwise(scores, has, sample.design, None, self.options.seed, sample.site)

    def search(self, max_rank: int) -> Search:
        quick = self.inputs.quick
        degrees = quick.block_sizes - self.inputs.lost_degrees
        curved = quick.has_families or bool(self.prepared.preprocessing.censored)
        tol = self.rough_tol(quick)
        return Search(self.ascent, quick, degrees, self.limits, max_rank, tol, curved)

    def learn(
        self, without_factors: ParameterPosterior, tests: list[Sharing]
    ) -> ParameterPosterior:
        """The factors and their priors."""
        # A batch holds several matrices for each feature and for each pattern.
        widest = max(self.prepared.preprocessing.n_features)
        room = int(np.sqrt(memory.available() / (64 * (widest + 2048))))
        cap = room if self.options.max_rank is None else min(room, self.options.max_rank)
        search = self.search(cap)
        step = search.prune(search.grow(without_factors))
        # Among very many factors one more changes little, unless it can take a feature's noise.
        ranks = step.following.mask.sum(axis=1)
        step = search.eliminate(step, (ranks**2 < search.degrees) | (2 * ranks >= self.limits))
        if search.met_cap and cap == room:
            self.notes.append(
                f"The memory allowed no more than {cap} components, and the data hold more. "
                "Keep fewer features, or use a larger machine."
            )
        if search.passes.n_rows < self.prepared.statistics.n_subjects:
            self.notes.append(
                "The data are read in passes, so the ranks were learnt from "
                f"{search.passes.n_rows:,} of the subjects. Weaker components may be missed."
            )
        return self._untied(search, step, components.directions_passed(tests, len(ranks)))

    def with_priors(self, step: Step) -> ParameterPosterior:
        """Make the loadings sparse if asked; or else correlate the scores, if that is worth it."""
        posterior = step.following
        if self.options.sparse:
            return posterior if posterior.sparse else to_sparse(posterior)
        if not posterior.prior.can_correlate(posterior.mask):
            return posterior
        undo = self.inputs.quick.checkpoint()
        goal = step.elbo + constants.WORTH
        trial = self._correlated(posterior, goal)
        if trial.objective > goal:
            return trial.following
        undo()
        return posterior

    def resumed(self, start: ParameterPosterior) -> ParameterPosterior:
        self.inputs.expected_rank = start.rank
        start = self.inputs.with_ceilings(start)
        self.inputs.quick.data.settle(start)
        if self.options.hold_priors:
            return start
        if self.prepared.preprocessing.predictors:
            quick = self.inputs.quick
            start = self.ascent.run(quick, effects.merged(start), self.rough_tol(quick)).following
        if not start.prior.is_correlated:
            return start
        return self._correlated(start).following

    def finish(
        self, posterior: ParameterPosterior, kept: Structure | None, tests: list[Sharing] | None
    ) -> VariationalSolution:
        """Converge on all of the data. Then name the components, unless they are to be `kept`."""
        everyone = self.inputs.everyone
        everyone.n_nodes = constants.NODES
        cohort = self.prepared.cohort
        if self.prepared.preprocessing.censored and everyone is not self.inputs.quick:
            everyone.data.settle(posterior)
        if self.prepared.preprocessing.predictors and not self.options.hold_priors:
            posterior = self._with_effects(posterior)
        if cohort.n_sites and not self.options.hold_priors:
            sums = everyone.sums(posterior, Request(damping=0.0))
            posterior = sites.with_prior(posterior, sums.blocks, cohort.people_by_site())
        tol = self.options.tol or constants.TOLERANCE + self.tol_of_cells
        posterior = self._converged(posterior, tol)
        converged = self.ascent.converged
        if self.prepared.n_terms > 1 and posterior.rank:
            posterior = self.ascent.run(everyone, self._restricted(posterior), tol, 1).posterior
            posterior = self._regressed(posterior)[0]

        mask = posterior.mask if kept is None else kept.mask
        basis = posterior.change
        covariance = posterior.prior.covariance
        if tests is not None and not posterior.prior.is_standard:
            passed = components.directions_passed(tests, len(mask))
            sizes = components.factor_sizes(posterior, everyone.block_sizes)
            basis, mask = naming.name(covariance, mask, passed, sizes, self.limits)
        posterior = replace(posterior, basis=naming.decorrelated(basis, covariance, mask))
        structure = components.structure_of(self.prepared.names, mask)
        rotation = components.orienting(
            posterior, structure, mask, self.inputs.unit, everyone.block_sizes
        )
        posterior = replace(posterior, basis=posterior.change @ rotation)

        has_every_row = everyone.dear or everyone.n_rows == cohort.shape[0]
        reusable = has_every_row and not self.prepared.preprocessing.closed_form
        return VariationalSolution(
            posterior=posterior,
            structure=structure,
            trace=np.array(self.ascent.trace),
            converged=converged,
            data=everyone.data if reusable else None,
            curvature=self._curvature(posterior),
            sharing=None if tests is None else components.named(tests, posterior, structure),
            notes=self.notes,
            max_rank=self.options.max_rank,
        )

    def _with_effects(self, posterior: ParameterPosterior) -> ParameterPosterior:
        """Split the predictors' coefficients, so far as free as a covariate's, in all the data."""
        everyone = self.inputs.everyone
        if everyone is not self.inputs.quick:
            posterior = self.ascent.run(everyone, posterior, np.inf, constants.WINDOW).following
        design = self.prepared.preprocessing.design
        return effects.split(posterior, design.positions(Role.PREDICTOR))

    def _converged(self, posterior: ParameterPosterior, tol: float) -> ParameterPosterior:
        """The ascent, in turn with any regression of the scores until that gains nothing.

        A sparse fit's next update can undo a small gain, so a round must also raise the ELBO.
        """
        posterior = self._regressed(posterior)[0]
        last_elbo = -np.inf
        while True:
            step = self.ascent.run(self.inputs.everyone, posterior, tol)
            posterior, gain = self._regressed(step.posterior)
            if min(gain, step.elbo - last_elbo) < tol or not self.ascent.converged:
                return posterior
            last_elbo = step.elbo
            if len(self.ascent.trace) > self.ascent.max_iter:
                self.ascent.converged = False
                return posterior

    def _regressed(self, posterior: ParameterPosterior) -> tuple[ParameterPosterior, float]:
        """With any effects on the scores at their best; and what that has gained."""
        if posterior.prior.slopes is None or not posterior.rank:
            return posterior, 0.0
        return effects.regressed(self.inputs.everyone.data, posterior, self._regression)

    @cached_property
    def _regression(self) -> ScoreRegression:
        return ScoreRegression.of(self.prepared)

    def _untied(self, search: Search, step: Step, passed: Array) -> ParameterPosterior:
        """Split the factors that the test does not support.

        If there are any, among many directions, then the search has tied factors that only look
        equal in these subjects. Correlations then replace all of its ties.
        """
        common = overlap.in_common(self.inputs.sample.has)
        while True:
            tied = step.following
            supported = untying.supported(tied, passed, common)
            apart = untying.split(tied, supported)
            if apart is tied:
                return self.with_priors(step)
            if (
                not self.options.sparse
                and supported.any()
                and untying.many_directions(tied, common)
            ):
                all_apart = untying.split(tied, supported & ~untying.separable(tied))
                if all_apart.rank <= search.max_rank:
                    return self._correlated(all_apart).following
            step = search.prune(apart)

    def _correlated(self, posterior: ParameterPosterior, goal: float | None = None) -> Step:
        """Learn the scores' correlations, which then stay as they are."""
        quick = self.inputs.quick
        sizes = components.factor_sizes(posterior, quick.block_sizes)
        start = replace(posterior, prior=posterior.prior.correlated(sizes, posterior.mask))
        limit = constants.CORRELATION_ITERATIONS
        step = self.ascent.run(quick, start, constants.TOLERANCE, limit, goal=goal)
        following = replace(step.following, prior=step.following.prior.fixed())
        return step._replace(following=following)

    def _restricted(self, posterior: ParameterPosterior) -> ParameterPosterior:
        """Give the loadings their size under restricted likelihood.

        The scores lose q of their n degrees of freedom to the covariates, which leaves the
        loadings' squares too small by ``(n - q) / n``. The noise needs no such step: its update has
        the slopes' variances in it.
        """
        q = self.prepared.n_terms - 1
        n = (self.inputs.everyone.block_sizes[:, None] * posterior.mask).max(axis=0)
        sizes = np.sqrt(n / np.maximum(n - q, 1))
        prior = posterior.prior
        if prior.slopes is not None:  # the total effects stay as they are
            prior = replace(prior, slopes=prior.slopes / sizes)
        return replace(posterior.rescaled(sizes), prior=prior)

    def _curvature(self, posterior: ParameterPosterior) -> dict[int, Array]:
        """From the rows that are held, which may be a sample."""
        codings = self.prepared.preprocessing.codings
        if not codings:
            return {}
        weights = self.inputs.quick.data.total(
            posterior, lambda given: {k: given.units.terms(k)[0].sum(axis=0) for k in codings}
        )
        values = self.inputs.sample.values
        return {k: weights[k] / np.isfinite(values[k]).sum(axis=0).clip(1) for k in codings}
