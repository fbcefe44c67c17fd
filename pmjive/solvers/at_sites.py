"""Maximum likelihood with sites.

Each feature has a free effect at each site, beside its slopes on the covariates. A site's noise
scales are constants of the model. The likelihood is maximised in turn over those terms, by
generalised least squares, and over the loadings and the noise, by the solver that was asked for.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pmjive.backend.ops import moments_by_class, sums_by_class
from pmjive.components.parameters import Parameters
from pmjive.components.structure import Structure
from pmjive.data.prepare import Prepared
from pmjive.data.preprocessing.design import Role
from pmjive.data.reading.rows import Rows, with_scales
from pmjive.data.statistics.held import Statistics
from pmjive.model.likelihood import score
from pmjive.solvers import search
from pmjive.solvers.run import Report
from pmjive.support.types import Array

# The two sets of parameters are nearly orthogonal, so a few rounds reach the maximum.
_ROUNDS = 50
# Steps of the EM for the terms in each round, and the move, in standard deviations, that ends them.
_STEPS = 200
_SETTLED = 1e-7


class Terms(NamedTuple):
    """On the preprocessed scale."""

    slopes: Array  # (feature, covariate's term), for the design's standardised columns
    effects: Array  # (feature, site), with the intercept in them
    through_scores: Array | None = None  # (feature, predictor's term): ``W Gamma'``


class SiteSolution(NamedTuple):
    solution: search.Solution  # of the data less the terms
    terms: Terms
    statistics: Statistics  # of those data


def maximise(
    prepared: Prepared,
    structure: Structure,
    site_noise: Array,
    init: str | Parameters | None,
    options: search.Options,
    rng: np.random.Generator,
    report: Report,
) -> SiteSolution:
    """`site_noise` (site, feature) has the factors on the noise variances.

    The starts are screened as if the sites had the same noise.
    """
    data = _SiteData.of(prepared, site_noise)
    terms = data.regression.fitted(data.values)
    steps = prepared.preprocessing
    equal_noise = Statistics.of_subjects(data.less(terms), steps.n_features, prepared.isotropic)
    first = search.maximise(equal_noise, structure, init, options, rng, report)
    solution = first
    traces = []
    for _ in range(_ROUNDS):
        terms = data.best_terms(terms, solution.parameters)
        statistics = data.statistics(terms)
        start = replace(solution.parameters, mean=0 * solution.parameters.mean)
        last = solution.log_likelihood
        solution = search.maximise(
            statistics, structure, start, replace(options, n_starts=None), rng, report
        )
        traces.append(solution.traces[0])
        if len(traces) > 1 and solution.log_likelihood - last < options.tol:
            break
    else:
        solution = replace(solution, converged=False)
    solution = replace(
        solution, kinds=(first.kinds[first.winner],), traces=(np.concatenate(traces),)
    )
    return SiteSolution(solution, terms, statistics)


@dataclass(frozen=True, eq=False)
class _SiteRegression:
    """Weighted least squares on the covariates and the sites, with the sites absorbed."""

    covariates: Array  # (row, term)
    site: Array  # (row)
    weights: Array  # (row, column)
    site_weights: Array  # (site, column)
    site_means: Array  # (site, column, term)
    inverse: Array  # (column, term, term): of the covariates' cross-products within sites

    @classmethod
    def of(cls, covariates: Array, site: Array, n_sites: int, weights: Array) -> "_SiteRegression":
        site_weights = sums_by_class(weights, site, n_sites).clip(1e-300)
        sums = moments_by_class(weights, covariates, site, n_sites)
        means = sums / site_weights[..., None]
        total = np.einsum("ij,ia,ib->jab", weights, covariates, covariates, optimize=True)
        within = total - np.einsum("sja,sjb->jab", sums, means)
        # A covariate that is constant within sites gets the slope 0.
        values, axes = np.linalg.eigh(within)
        varies = values > 1e-10 * np.einsum("jaa->j", total)[:, None]
        inverse = (axes / np.where(varies, values, np.inf)[:, None]) @ axes.mT
        return cls(covariates, site, weights, site_weights, means, inverse)

    def fitted(self, values: Array) -> Terms:
        weighted = np.nan_to_num(values) * self.weights
        sums = sums_by_class(weighted, self.site, len(self.site_weights))
        cross = weighted.T @ self.covariates - np.einsum("sj,sja->ja", sums, self.site_means)
        slopes = np.einsum("jab,jb->ja", self.inverse, cross)
        effects = sums / self.site_weights - np.einsum("sja,ja->sj", self.site_means, slopes)
        return Terms(slopes, effects.T)


@dataclass(frozen=True, eq=False)
class _SiteData:
    prepared: Prepared
    values: Array  # (row, feature), NaN where missing
    site_noise: Array
    regression: _SiteRegression

    @classmethod
    def of(cls, prepared: Prepared, site_noise: Array) -> "_SiteData":
        cohort = prepared.cohort
        values = prepared.values()
        covariates = cohort.design[:, 1:] / prepared.preprocessing.design.units(Role.COVARIATE)
        weights = ~np.isnan(values) / site_noise[cohort.site]
        regression = _SiteRegression.of(covariates, cohort.site, cohort.n_sites, weights)
        return cls(prepared, values, site_noise, regression)

    def less(self, terms: Terms) -> Array:
        regression = self.regression
        fitted = regression.covariates @ terms.slopes.T + terms.effects.T[regression.site]
        return np.asarray(self.values - fitted)

    def best_terms(self, terms: Terms, parameters: Parameters) -> Terms:
        """By the parameter-expanded EM, which also moves the scores' regression into the terms."""
        regression = self.regression
        loadings = parameters.loadings
        terms = terms._replace(effects=terms.effects + parameters.mean[:, None])
        centred = replace(parameters, mean=0 * parameters.mean).flat()
        has_data = regression.weights.any(axis=1, keepdims=True)
        weights = np.repeat(1.0 * has_data, loadings.shape[1], axis=1)
        of_scores = _SiteRegression.of(
            regression.covariates, regression.site, len(self.site_noise), weights
        )
        unit = self.prepared.statistics.columns.unit[:, None]
        for _ in range(_STEPS):
            left = self.less(terms)
            scores = score(centred, with_scales(left, regression.site, self.site_noise)).mean[0]
            parts = zip(
                regression.fitted(left - scores @ loadings.T)[:2],
                of_scores.fitted(scores)[:2],
                strict=True,
            )
            moves = [direct + loadings @ through_scores for direct, through_scores in parts]
            terms = Terms(terms.slopes + moves[0], terms.effects + moves[1])
            if np.abs(np.hstack(moves) / unit).max() < _SETTLED:
                break
        return terms

    def statistics(self, terms: Terms) -> Statistics:
        """Those of the data less the `terms`, with each site's rows summarised by themselves."""
        columns = self.prepared.statistics.columns
        left = self.less(terms) / columns.unit
        site = self.regression.site
        has_data = ~np.isnan(left).all(axis=1)
        order = np.flatnonzero(has_data)[np.argsort(site[has_data], kind="stable")]
        parts = []
        for members in np.split(order, np.flatnonzero(np.diff(site[order])) + 1):
            rows = Rows.of_subjects(left[members])
            rows = rows.regrouped(rows.values, rows.observed).compressed()
            parts.append(rows.scaled(self.site_noise[site[members[0]]]))
        counts = self.prepared.statistics.counts
        squares = np.nansum(np.square(left) * self.regression.weights, axis=0)
        log_scales = np.log(self.site_noise)[site][~np.isnan(left)].sum()
        offset = -float(counts @ np.log(columns.unit) + log_scales / 2)
        return Statistics(Rows.joined(parts), columns, counts, squares, offset)
