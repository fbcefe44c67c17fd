"""Maximum likelihood where the design cannot be regressed out first: with predictors, or limits.

    x_i ~ Normal(C d_i + W Gamma' u_i, W W' + Psi)

for any predictors u, and the other terms d with any sites' indicators. That is the MIMIC model
(Joreskog and Goldberger, 1975). It has no direct effects, since flat priors could not tell them
from Gamma. The mean depends on the loadings, and a censored cell's term on everything, so this EM
runs on the engine's sums. Its iteration is that of `em`, on one *table*: a row for each feature
with its coefficients, loadings and noise variance; then a row for each component, with Gamma.
"""

from dataclasses import replace
from operator import methodcaller
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmjive.backend.compat import interpreted
from pmjive.backend.ops import multiply_by_class
from pmjive.components.parameters import Parameters
from pmjive.components.structure import Structure
from pmjive.data.prepare import Prepared
from pmjive.data.preprocessing.design import Role
from pmjive.data.preprocessing.row_data import RowReader
from pmjive.data.preprocessing.steps import standardised
from pmjive.data.reading.rows import with_scales
from pmjive.data.statistics.held import Statistics
from pmjive.engine import batches
from pmjive.engine.data import InMemory
from pmjive.engine.sums import BlockSums
from pmjive.engine.units import Request
from pmjive.model.marginal import observe_censored, observe_rows
from pmjive.model.observation import observations_of
from pmjive.model.score_priors import ScorePrior
from pmjive.posterior.parameters import BlockPosterior, ParameterPosterior, SiteEffects
from pmjive.solvers import search
from pmjive.solvers.at_sites import Terms
from pmjive.solvers.em import iteration
from pmjive.solvers.em.mixing import Mixer
from pmjive.solvers.map.flat import climb
from pmjive.solvers.run import Report, resolution
from pmjive.support.parallel import blas_threads
from pmjive.support.types import Array

# Censored cells' terms settle this far in every step. The likelihood is off by about its square.
_SETTLED = 1e-7


def maximise(
    prepared: Prepared,
    structure: Structure,
    site_noise: Array,
    init: str | Parameters | None,
    options: search.Options,
    rng: np.random.Generator,
    report: Report,
) -> tuple[search.Solution, Terms]:
    """`site_noise` (block, site) has the factors on the noise variances."""
    with blas_threads(prepared.statistics.cells):
        problem = _Mimic(prepared, structure, site_noise, options.accelerate)
        starts = problem.starts(init, options.n_starts, rng)
        by_em = options
        if options.method == "map":  # which is the faster where the EM crawls
            by_em = replace(options, max_iter=min(options.max_iter, search.ROUGH.max_iter))
        runs = [problem.by_em(table, by_em, report) for table in starts.values()]
        winner = int(np.argmax([trace[-1] for _, trace, _ in runs]))
        table, trace, converged = runs[winner]
        em_iterations = len(trace) - 1
        if options.method == "map" and em_iterations < options.max_iter:
            left = replace(options, max_iter=options.max_iter - em_iterations)
            table, further, arrived = problem.by_find_map(table, left, report)
            trace += further
            converged |= arrived
    solution = search.Solution(
        parameters=problem.parameters(table),
        log_likelihood=float(problem.step(table[None])[0][0]),
        converged=converged,
        kinds=tuple(starts),
        traces=tuple(np.array(trace) for _, trace, _ in runs),
        winner=winner,
        at_floor=prepared.statistics.columns.at_floor(table[problem.features, -1]),
        em_iterations=em_iterations * (options.method == "map"),
    )
    return solution, problem.terms(table)


class _Mimic:
    """The data in the solver's units, and the layout of the table."""

    def __init__(
        self, prepared: Prepared, structure: Structure, site_noise: Array, accelerate: bool
    ) -> None:
        self.prepared = prepared
        self.structure = structure
        self.site_noise = site_noise
        self.accelerate = accelerate
        self.steps = prepared.preprocessing
        self.columns = prepared.statistics.columns
        cohort = prepared.cohort
        rows = RowReader.of(self.steps, self.columns.unit, cohort).read(cohort.whole())
        self.rows = replace(rows, design=rows.with_site_columns(cohort.n_sites))
        self.values = np.hstack(rows.values)
        self.n_terms = self.rows.design.shape[1]
        self.predictors = self.steps.design.positions(Role.PREDICTOR)
        self.others = np.setdiff1d(np.arange(self.n_terms), self.predictors)
        self.features = slice(len(self.columns.unit))
        self.components = slice(len(self.columns.unit), None)
        self.loadings = slice(self.n_terms, -1)
        self.floor = np.r_[self.columns.floor, np.ones(structure.rank)]
        observations = observations_of(self.steps, self.columns.unit)
        size = self.n_terms + structure.rank
        self.data = InMemory(batches.of_subjects(self.rows, observations, size))
        self.offset = -float(prepared.statistics.counts @ np.log(self.columns.unit))

    def starts(
        self, init: str | Parameters | None, n_starts: int | None, rng: np.random.Generator
    ) -> dict[str, Array]:
        """From the components of what the predictors leave; by default also of all variation."""
        adjusted, regression = standardised(self.values, self.rows.design, False)
        if isinstance(init, Parameters):
            start = init.rescaled(1 / self.columns.unit)
            return {"fit": self._table(start, regression.coefficients.T)}
        residuals = {"": adjusted}
        if init is None and len(self.predictors):
            unadjusted = standardised(self.values, self.rows.design[:, self.others], False)[0]
            residuals[", unadjusted"] = unadjusted
        tables = {}
        rough = replace(search.ROUGH, n_starts=n_starts)
        for suffix, values in residuals.items():
            summary = Statistics.of_subjects(values, self.steps.n_features, self.prepared.isotropic)
            solution = search.maximise(summary, self.structure, init, rough, rng)
            kind = solution.kinds[solution.winner] + suffix
            tables[kind] = self._table(solution.parameters, regression.coefficients.T)
        return tables

    def by_em(
        self, table: Array, options: search.Options, report: Report
    ) -> tuple[Array, list[float], bool]:
        current = iteration.init(self.step, table[None])
        trace = current.log_likelihood.tolist()
        mixer = Mixer(table.size)
        while True:
            table = current.state[0]
            least = float(resolution(self.prepared.statistics, table[self.features, -1]))
            tol = max(options.tol, least)
            converged = bool(iteration.remaining_gain(trace, self.accelerate) < tol)
            if converged or len(trace) > options.max_iter:
                return table, trace, converged
            if self.accelerate:
                current = iteration.anderson(self.step, current, self.floor, mixer)
            else:
                current = iteration.plain(self.step, current, self.floor)
            trace.append(float(current.log_likelihood[0]))
            report(trace[-1])

    def step(self, tables: Array) -> tuple[Array, Array]:
        """For a batch of one table: its log-likelihood, and the table one step on."""
        (table,) = tables
        posterior = self._posterior(table)
        for units in self.data.batches:
            units.settle(posterior, _SETTLED)
        sums = self.data.total(posterior, methodcaller("sums", Request(damping=0.0)))
        log_likelihood = self.offset - sums.scores.divergence
        following = table.copy()
        for k, (block, of_block) in enumerate(zip(posterior.blocks, sums.blocks, strict=True)):
            terms = of_block.counts * np.log(block.precision / (2 * np.pi))
            terms -= block.precision * _squares(block.mean, of_block)
            log_likelihood += of_block.constant + terms.sum() / 2
            coefficients = self._least_squares(of_block)
            squares = _squares(coefficients, of_block)
            noise = squares / of_block.counts
            if self.prepared.isotropic[k]:
                noise[:] = squares.sum() / of_block.counts.sum()
            part = self.steps.slices[k]
            following[part, block.columns] = coefficients
            following[part, -1] = np.maximum(noise, self.floor[part])
        assert sums.scores.second is not None
        return np.array([log_likelihood]), self._expanded(following, sums.scores.second)[None]

    @interpreted()
    def by_find_map(
        self, table: Array, options: search.Options, report: Report
    ) -> tuple[Array, list[float], bool]:
        """On the marginal model under flat priors, in units of about one standard error."""
        counts = self.prepared.statistics.counts
        noise = table[self.features, -1]
        free = np.zeros(table.shape, dtype=bool)
        free[self.features, self.others] = True
        free[self.features, self.loadings] = self.structure.mask[self.columns.block]
        free[self.components, self.predictors] = True
        variances = np.r_[
            np.maximum(noise, 0.01) / counts, [1 / counts.max()] * self.structure.rank
        ]
        errors = np.sqrt(variances)[np.nonzero(free)[0]]
        # As in `map.flat`, a variance is its floor plus a square, and a block may have just one.
        own = np.arange(len(noise)) + len(self.steps.names)
        owners = np.where(self.columns.tied, self.columns.block, own)
        _, first, shared = np.unique(owners, return_index=True, return_inverse=True)
        noise_errors = np.sqrt(np.maximum(noise[first], 0.01) / np.bincount(shared, 2 * counts))
        excess = np.maximum(noise - self.columns.floor, 1e-6 * self.columns.floor)[first]
        start = {"entries": table[free] / errors, "noise": np.sqrt(excess) / noise_errors}

        def noise_at(variable: Any) -> Any:
            return self.columns.floor + ((variable * noise_errors) ** 2)[shared]

        site_noise = self.site_noise[self.columns.block].T
        with pm.Model(model=None) as model:
            flat = {name: pm.Flat(name, shape=value.shape) for name, value in start.items()}
            graph = pt.as_tensor(0 * table)[np.nonzero(free)].set(flat["entries"] * errors)
            loadings = graph[self.features, self.loadings]
            total = graph[self.features, : self.n_terms]
            total += loadings @ graph[self.components, : self.n_terms]
            mean = self.rows.design @ total.T
            variance = noise_at(flat["noise"])
            if self.steps.censored:
                by_cell = variance * site_noise[self.rows.site]
                observe_censored(mean, loadings, by_cell, self.values, self.prepared.sides())
            else:
                rows = with_scales(self.values, self.rows.site, site_noise)
                observe_rows(mean, loadings, variance, rows, np.nan_to_num(self.values))
        result = climb(
            model,
            start,
            value=counts.sum(),
            tol=options.tol,
            max_iter=options.max_iter,
            report=lambda value: report(value + self.offset),
        )
        table = table.copy()
        table[free] = result.point["entries"] * errors
        table[self.features, -1] = noise_at(result.point["noise"])
        least = 100 * float(resolution(self.prepared.statistics, table[self.features, -1]))
        arrived = float(result.gradient @ result.gradient) / 2 < max(options.tol, least)
        return table, [value + self.offset for value in result.trace], arrived

    def parameters(self, table: Array) -> Parameters:
        """On the preprocessed scale. The intercepts are among the `terms`."""
        of_features = table[self.features]
        noise = of_features[:, -1]
        normalised = Parameters(of_features[:, self.loadings], noise, 0 * noise)
        return normalised.rescaled(self.columns.unit)

    def terms(self, table: Array) -> Terms:
        design = self.steps.design
        of_features = table[self.features] * self.columns.unit[:, None]
        effects = of_features[:, :1]
        if len(design.sites):
            effects = effects + of_features[:, design.positions(Role.SITE)]
        through_scores = None
        if len(self.predictors):
            through_scores = of_features[:, self.loadings] @ table[self.components, self.predictors]
        return Terms(of_features[:, design.positions(Role.COVARIATE)], effects, through_scores)

    def _table(self, start: Parameters, coefficients: Array) -> Array:
        """With the predictors' least-squares `coefficients` projected on the loadings."""
        table = np.zeros((len(self.floor), self.n_terms + self.structure.rank + 1))
        table[self.features, self.others] = coefficients[:, self.others]
        table[self.features, self.loadings] = start.loadings
        table[:, -1] = np.maximum(np.r_[start.noise, np.ones(self.structure.rank)], self.floor)
        sd = np.sqrt(table[self.features, -1:])
        projected = np.linalg.lstsq(start.loadings / sd, coefficients[:, self.predictors] / sd)[0]
        table[self.components, self.predictors] = projected
        return table

    def _posterior(self, table: Array) -> ParameterPosterior:
        """The sites' effects are among the coefficients, so the engine's own stay 0."""
        blocks = []
        for k, part in enumerate(self.steps.slices):
            columns = np.r_[: self.n_terms, self.n_terms + np.flatnonzero(self.structure.mask[k])]
            block = BlockPosterior.at(columns, table[part][:, columns], 1 / table[part, -1])
            if len(self.steps.design.sites):
                nothing = np.zeros((len(block.mean), self.site_noise.shape[1]))
                residuals = replace(block.residuals, site_noise=self.site_noise[k])
                block = replace(
                    block, residuals=residuals, sites=SiteEffects.at(nothing, nothing, 1)
                )
            blocks.append(block)
        slopes = table[self.components, : self.n_terms].T
        prior = ScorePrior(np.eye(self.structure.rank), slopes=slopes)
        return ParameterPosterior(tuple(blocks), self.n_terms, prior)

    def _least_squares(self, sums: BlockSums) -> Array:
        """Each feature on its regressors but the predictors."""
        free = np.setdiff1d(np.arange(sums.cross.shape[1]), self.predictors)
        inverse = np.linalg.pinv(sums.second[:, free[:, None], free], 1e-12, hermitian=True)
        coefficients = np.zeros(sums.cross.shape)
        coefficients[:, free] = multiply_by_class(sums.cross[:, free], inverse, sums.classes)
        return coefficients

    def _expanded(self, table: Array, second: Array) -> Array:
        """Regress the scores on all terms, and each group on those whose blocks contain its own.

        The predictors' slopes join Gamma, and the rest is folded into the coefficients and the
        loadings (Liu, Rubin and Wu, 1998). The plain EM folds in no covariance.
        """
        q = self.n_terms
        slopes = np.linalg.lstsq(second[:q, :q], second[:q, q:], 1e-12)[0]
        table[self.features, self.others] += (
            table[self.features, self.loadings] @ slopes[self.others].T
        )
        table[self.components, self.predictors] += slopes[self.predictors].T
        if not self.accelerate:
            return table
        covariance = (second[q:, q:] - second[q:, :q] @ slopes) / second[0, 0]
        innovations = np.eye(self.structure.rank)
        root = np.zeros(covariance.shape)
        for group in self.structure.groups:
            own = group.columns
            wider = self.structure.wider_than(group)
            on_wider = np.linalg.solve(covariance[np.ix_(wider, wider)], covariance[wider, own])
            innovations[own, wider] = -on_wider.T
            root[own, own] = np.linalg.cholesky(
                covariance[own, own] - covariance[own, wider] @ on_wider
            )
        change = np.linalg.solve(innovations, root)
        table[self.features, self.loadings] = table[self.features, self.loadings] @ change
        table[self.components, :q] = np.linalg.solve(change, table[self.components, :q])
        return table


def _squares(coefficients: Array, sums: BlockSums) -> Array:
    """(feature): the expected sum of squared residuals."""
    fitted = multiply_by_class(coefficients, sums.second, sums.classes)
    return np.asarray(sums.squares + np.vecdot(coefficients, fitted - 2 * sums.cross))
